"""The default diagnoser for series packs. It needs no cell model and no tuning.

Its layers have one job each, and share a `fault_log` and their `limits`.
docs/signature.md has their equations.

1. `gross`: readings that collapse, soar, die or freeze; `joints`: a bad joint at the first load.
2. `abrupt`: the `filter_bank` raises alarms, `glr` and `moves` measure them, `isolation` fits the
   `hypotheses`, healthy `rivals` may explain them away, and `refinement` sizes what is left.
   `jumps` catches large steps in logs too rough for the filters.
3. `gradual`: `drift` between snapshots of the filters, over minutes.
4. `leaks` over cycles and days, and `standing` differences, both from `averages` of the readings.
"""

from diagnosis.signature.diagnoser import SignatureDiagnoser

__all__ = ["SignatureDiagnoser"]
