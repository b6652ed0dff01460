"""The tester of a rig that has none, and only watches a pack at rest."""

from math import nan

from drivers import InstrumentError, TesterLimits, TesterReading


class NoTester:
    """Its output is always off, so its current is 0. It has no voltage to give."""

    def open(self) -> str:
        return "none"

    def close(self) -> None:
        """There is no port to free."""

    def arm(self, limits: TesterLimits) -> None:
        """There is nothing to limit."""

    def set_current(self, current_a: float, limit_v: float | None = None) -> None:
        if current_a:
            raise InstrumentError("this rig has none, so it can only rest.")

    def output_on(self) -> None:
        """There is no output."""

    output_off = output_on

    def measure(self) -> TesterReading:
        return TesterReading(nan, 0.0, output_on=False)
