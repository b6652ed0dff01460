"""The `[simulation]` table of a bench file."""

from pydantic import Field

from packbench.settings import Settings


class Simulation(Settings):
    """How far a virtual pack and its instruments are from ideal. Zero switches an effect off.

    Noises, gain errors and spreads are standard deviations, except `soc_spread`.
    """

    noise_v: float = Field(1e-4, ge=0, le=1)
    noise_a: float = Field(2e-3, ge=0, le=10)
    noise_c: float = Field(0.02, ge=0, le=10)
    resolution_v: float = Field(1e-5, ge=0, le=1)
    pack_resolution_v: float = Field(1e-3, ge=0, le=10)
    resolution_a: float = Field(1e-3, ge=0, le=10)
    resolution_c: float = Field(0.01, ge=0, le=10)
    gain_error: float = Field(1e-4, ge=0, le=0.1)
    """Of each voltage sensor, as a fraction."""
    current_gain_error: float = Field(1e-3, ge=0, le=0.1)
    chip_gain_error: float = Field(0.0, ge=0, le=0.1)
    """Shared by each `chip_channels` neighbouring voltage sensors."""
    chip_channels: int = Field(6, ge=1)
    current_offset_a: float = Field(0.0, ge=-100, le=100)

    soc_spread: float = Field(0.01, ge=0, le=1)
    """From the lowest module to the highest."""
    capacity_spread: float = Field(0.005, ge=0, le=0.3)
    resistance_spread: float = Field(0.02, ge=0, le=0.5)
    """Of cells, wires, contacts, busbars and switches alike."""
    activation_k: float = Field(1800.0, ge=0, le=10_000)
    """Activation energy over the gas constant: how a cell's resistances fall as it warms."""
    temperature_gradient_c: float = Field(0.0, ge=0, le=50)
    """How much warmer the air is at the last module than at the first."""
    self_discharge_per_month: float = Field(0.0, ge=0, le=1)
    """As a fraction of the capacity."""
    self_discharge_spread: float = Field(0.3, ge=0, le=2)

    balance_ohm: float = Field(0.0, ge=0, le=1e6)
    """The resistor through which a passive balancer bleeds a module."""
    balance_above_v: float = Field(3.9, ge=0)
    balance_margin_v: float = Field(0.01, ge=0)
    """A module is bled while it is over `balance_above_v`, and this far over the lowest."""
    balance_turn_s: float = Field(300.0, ge=1, le=86_400)
    """Odd and even modules take turns of this length."""
    sense_lead_ohm: float = Field(0.0, ge=0, le=10)
    """Of each lead, which carries the balancing current too."""

    wire_ohm: float = Field(3e-4, ge=0, le=1)
    sensors_span_wires: bool = False
    """With cell sensing, sensor `i` spans wire `i` as well as module `i`, as on most BMSs."""
    contact_ohm: float = Field(1e-3, ge=0, le=1)
    busbar_ohm: float = Field(2e-4, ge=0, le=1)
    switch_ohm: float = Field(2e-3, ge=0, le=1)

    diode_v: float = Field(0.03, ge=0, le=2)
    """The drop between an emulated supply and the pack. The default is an active diode's."""

    chamber_lag_s: float = Field(120.0, ge=0, le=86_400)
    tester_lag_s: float = Field(0.002, ge=0, le=60)
    relay_delay_s: float = Field(0.01, ge=0, le=60)
    scan_s: float = Field(0.002, ge=0, le=60)
    """How much older a scan's first channel is than its last."""
    hold_s: float = Field(0.0, ge=0, le=3600)
    """Each voltage is renewed only this often, one channel after another, and repeated between."""
