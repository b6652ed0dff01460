"""The default diagnoser for series packs. It needs no cell model and no tuning.

Every row goes through compiled code: `scan` finds what the modules do in common, and `tracking`
predicts each channel's difference from that with a Kalman filter. When the errors look odd,
`inquiry` fits the signatures in `changes` to the recent rows of a `window`, and `episodes` turns
the winner into a verdict, which `sizing` refines. About once a minute, `drift` looks for gradual
faults and `observing` for standing differences.
"""

from diagnosis.signature.diagnoser import SignatureDiagnoser

__all__ = ["SignatureDiagnoser"]
