"""The default diagnoser for series packs. It needs no cell model and no tuning.

Every row goes through compiled code (`tracking`): `scan` finds what the modules do in common, and
a `kalman` filter predicts each channel's difference from that. When the errors look odd, `inquiry`
fits the signatures in `changes` to a `window` of recent rows, `belief` weighs the winner, and
`abrupt` turns it into one of the `episodes`, which `cases` refines. Every few minutes, `drift`
looks for gradual faults and `observing` for standing differences.
"""

from diagnosis.signature.diagnoser import SignatureDiagnoser

__all__ = ["SignatureDiagnoser"]
