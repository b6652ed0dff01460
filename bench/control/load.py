"""Putting each tick's demand on the pack: the tester's setpoint, and the switches."""

import math
from functools import partial

from bench.config.instruments import TesterTable
from bench.control.outages import Outages
from bench.control.sequencer import Demand
from bench.errors import Abort
from bench.planning.plan import Plan
from bench.rig.rig import Rig, error_context
from drivers import TesterLimits
from recordings.layout import SwitchState

# The tester is armed this far above what the plan asks, and never below this share of the limit.
_HEADROOM, _LEAST_SHARE = 1.1, 0.05
_NO_CURRENT_A, _FALL_POLL_S, _LONGEST_FALL_S = 1.0, 0.005, 1.0


def tester_limits(plan: Plan) -> TesterLimits:
    """Work out the tightest limits that this plan lets the tester be armed with."""
    limits, series = plan.limits, plan.layout.series
    peak_discharge_a, peak_charge_a = plan.peak_currents_a
    fewest = plan.fewest_in_series
    voltages = (
        limits.window_min_v * fewest,
        limits.window_max_v * series,
        limits.cell_min_v * fewest,
        limits.cell_max_v * series,
    )
    if plan.circuit.modulated:
        voltages = (-math.inf, math.inf, -math.inf, math.inf)
    charge_a, discharge_a = (
        min(most_a, max(_HEADROOM * wanted_a, _LEAST_SHARE * most_a))
        for wanted_a, most_a in (
            (peak_charge_a, limits.charge_a),
            (peak_discharge_a, limits.discharge_a),
        )
    )
    watchdog_s = (plan.bench.tester or TesterTable(driver="")).watchdog_s
    return TesterLimits(charge_a, discharge_a, *voltages, watchdog_s)


class LoadControl:
    """Sends each tick's demand to the tester and the gates."""

    def __init__(self, rig: Rig, outages: Outages) -> None:
        self._rig = rig
        self._outages = outages
        self._sent: tuple[float, float | None] | None = None
        self.state: SwitchState | None = None

    def prepare(self, limits: TesterLimits, first_state: SwitchState | None) -> None:
        """Set the switches, and then arm the tester for the voltage that they give."""
        if self._rig.gates and first_state:
            with error_context("gates"):
                self._rig.gates.apply(first_state)
            self.state = first_state
        with error_context("tester"):
            self._rig.tester.arm(limits)
            self._rig.tester.set_current(0.0)

    def apply(self, demand: Demand) -> bool:
        """Apply a demand. Return whether the switches changed."""
        switched = demand.state != self.state
        if switched and demand.state:
            self._switch(demand.state)
        if self._sent != (setpoint := (demand.current_a, demand.limit_v)):
            # A setpoint that may not have arrived is replaced by the next tick's, not repeated.
            self._sent = None
            self._outages.attempt("tester setpoint", partial(self._send, *setpoint))
        return switched

    def _send(self, current_a: float, limit_v: float | None) -> None:
        self._rig.tester.set_current(current_a, limit_v)
        self._sent = current_a, limit_v

    def _await_no_current(self) -> None:
        """The tester lags its setpoint."""
        clock = self._rig.clock
        give_up_s = clock.now() + _LONGEST_FALL_S
        while abs(current_a := self._rig.tester.measure().current_a) > _NO_CURRENT_A:
            if clock.now() > give_up_s:
                raise Abort(
                    f"tester: {current_a:.2f} A still flows, so the cells cannot be switched"
                )
            clock.sleep_until(clock.now() + _FALL_POLL_S)

    def _switch(self, state: SwitchState) -> None:
        gates, tester = self._rig.gates, self._rig.tester
        if gates is None:
            assert self._rig.pack
            self._rig.pack.set_modes(state)
        else:
            # No cell may get the whole of the old current, and no row may break a live one.
            breaks = self.state is None or gates.breaks_path(self.state, state)
            with error_context("tester"):
                self._send(0.0, None)
                self._await_no_current()
                if breaks:
                    tester.output_off()
            with error_context("gates"):
                gates.apply(state)
            if breaks:
                with error_context("tester"):
                    tester.output_on()
        self.state = state
