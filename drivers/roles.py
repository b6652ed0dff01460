"""What the bench asks of each instrument.

A call that changes something returns only once the instrument has answered, and raises
`InstrumentError` if it was refused. Current is positive when charging.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol, runtime_checkable


@runtime_checkable
class Instrument(Protocol):
    """What every role has."""

    def open(self) -> str:
        """Connect, check that this is the right instrument and return its identity.

        Changes no output, so that the guardian can open an instrument in any state.
        """

    def close(self) -> None:
        """Free the port. Never raises, and may be called twice."""


@dataclass(frozen=True)
class TesterLimits:
    """The limits to arm a tester with. Currents are magnitudes, voltages the whole pack's."""

    __test__ = False

    max_charge_a: float
    max_discharge_a: float
    min_v: float
    """Discharge is clipped here, and charge at `max_v`."""
    max_v: float
    trip_min_v: float
    """The tester switches itself off outside `trip_min_v` to `trip_max_v`."""
    trip_max_v: float
    watchdog_s: float


class TesterReading(NamedTuple):
    """One measurement by a tester, a load or a supply, with its state."""

    voltage_v: float
    current_a: float
    output_on: bool
    trip: str | None = None
    """Why the tester protected itself, in words."""
    voltage_limited: bool = False


@runtime_checkable
class Tester(Instrument, Protocol):
    """Charges and discharges the pack.

    One that falls short says so in attributes, which may otherwise be left out: `has_watchdog`
    (true), `can_charge` (true) and `reading_age_s` (0).
    """

    def arm(self, limits: TesterLimits) -> None:
        """With the output off, set and read back limits, trips and watchdog. Clears no trip."""

    def set_current(self, current_a: float, limit_v: float | None = None) -> None:
        """Hold this current until the pack reaches `limit_v`, or the armed window's edge."""

    def output_on(self) -> None:
        """Switch on, and read back."""

    def output_off(self) -> None:
        """Switch off and read back. Works straight after `open`, armed or not, tripped or not."""

    def measure(self) -> TesterReading:
        """Read voltage, current and state, which also feeds the watchdog."""


@runtime_checkable
class DcUnit(Instrument, Protocol):
    """What a load and a supply have in common. Their currents are magnitudes."""

    setting_s: float
    """The usual time for one setting with its read-back."""
    reading_age_s: float
    """How old a reading can be."""

    def arm(self, limits: TesterLimits) -> None:
        """Switch off, refuse limits past its ratings, and set and read back its own stops."""

    def output_on(self) -> None:
        """Switch on and read back."""

    def output_off(self) -> None:
        """Switch off and read back. Works straight after `open`, armed or not, tripped or not."""

    def measure(self) -> TesterReading:
        """Read its terminals and its state."""


@runtime_checkable
class Load(DcUnit, Protocol):
    """An electronic load. It measures the pack's voltage even while it is off."""

    def sink(self, current_a: float) -> None:
        """Set the current that it draws while it is on, and read it back."""


@runtime_checkable
class Supply(DcUnit, Protocol):
    """A bench supply, behind a diode. It reads zero while it is off."""

    def source(self, current_a: float, voltage_v: float) -> None:
        """Set the current and the voltage that it stays within, and read them back."""


@dataclass(frozen=True)
class Channel:
    """One logger input, by the instrument's own name for it, such as `CH1_1` or `101`."""

    name: str
    quantity: Literal["voltage", "temperature"] = "voltage"
    range_v: float = 10.0
    thermocouple: str = "K"


class Scan(NamedTuple):
    """One reading of every channel of a logger."""

    values: Sequence[float]
    """Volts or Celsius, in the order of the channels. NaN where invalid."""
    invalid: Mapping[int, str]
    """Why each NaN is one, by index."""


@runtime_checkable
class Logger(Instrument, Protocol):
    """Reads cell voltages, temperatures and shunts."""

    def start(self, channels: Sequence[Channel], period_s: float) -> None:
        """Set these channels up, to be scanned once a period."""

    def scan(self) -> Scan:
        """Read every channel now. Never a reading from before the call's own sample period."""

    def stop(self) -> None:
        """Stop sampling."""


@runtime_checkable
class SwitchBoard(Instrument, Protocol):
    """Relays or MOSFET gates. Channels count from 1, and off is the state without power."""

    channels: int

    def set(self, channel: int, on: bool) -> None:
        """Switch one channel, and read it back."""

    def write(self, on: Collection[int]) -> None:
        """Switch these channels on and all others off in one command, and read them back."""

    def read(self) -> frozenset[int]:
        """Return the channels that the board says are on."""


@runtime_checkable
class PulsingBoard(SwitchBoard, Protocol):
    """A switch board that can time a pulse itself, so that a short ends with nobody there."""

    max_pulse_s: float

    def pulse(self, channel: int, duration_s: float) -> None:
        """Switch on for a time that the board itself keeps. Never resent."""


@runtime_checkable
class WatchdogBoard(SwitchBoard, Protocol):
    """A switch board that switches every channel off by itself unless it is fed."""

    def start_watchdog(self, timeout_s: float) -> None:
        """Have every channel go off after at most this long unfed. Read back, and feed once."""

    def feed_watchdog(self) -> None:
        """Start the timeout again, or raise `InstrumentError` if a channel has dropped.

        No other call feeds it. A channel that dropped stays off until it is first switched off.
        """


@runtime_checkable
class Chamber(Instrument, Protocol):
    """A climate chamber."""

    def set_temperature(self, temperature_c: float) -> None:
        """Set the target, and start the chamber."""

    def temperature_c(self) -> float:
        """Return the measured air temperature."""


def lacking(driver: object, role: type) -> str:
    """List the methods and attributes of a role's Protocol that a driver does not have."""
    names = (
        n for base in role.__mro__ for n in (*vars(base), *getattr(base, "__annotations__", ()))
    )
    return ", ".join(sorted({n for n in names if n[0] != "_" and not hasattr(driver, n)}))
