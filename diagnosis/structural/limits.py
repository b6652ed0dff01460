"""Searches whose work can grow exponentially stop at a limit, and say so."""

from recordings import InputError


class SearchLimit(InputError):
    """A search was stopped before it ran away."""


class Budget:
    """Counts work rather than time, so that a result does not depend on the machine."""

    def __init__(self, steps: float, message: str) -> None:
        self._left = steps
        self._message = message

    def spend(self, steps: float = 1) -> None:
        self._left -= steps
        if self._left < 0:
            raise SearchLimit(self._message)
