"""The clock of a real rig."""

from collections.abc import Callable

from drivers import RealClock

_LONGEST_NAP_S = 0.02


class SupervisedClock(RealClock):
    """The wall's time, with a call at the start of every wait and all through a long one."""

    def __init__(self) -> None:
        self.while_waiting: Callable[[], None] = lambda: None

    def sleep_until(self, deadline_s: float) -> None:
        self.nap_until(deadline_s, self.while_waiting)

    def nap_until(self, deadline_s: float, between_naps: Callable[[], None]) -> None:
        between_naps()
        while deadline_s - self.now() > 1.5 * _LONGEST_NAP_S:
            super().sleep_until(self.now() + _LONGEST_NAP_S)
            between_naps()
        super().sleep_until(deadline_s)
