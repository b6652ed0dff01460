"""Digests of what a campaign's runs have in common, so that a change to it is noticed."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from pydantic import BaseModel

from bench.campaigns.cases import digest
from bench.config.bench import Bench, role_of
from bench.config.bms_signals import BmsSignals
from bench.config.experiment import PROVENANCE_KEYS, Experiment
from bench.planning.plan import Plan

# The first release digested every key, set or not. A key that is not listed here came later, and
# counts only where it is not at its default, so that the folders of every release can be resumed.
_FIRST_KEYS = {
    "Bench": "format_version name base pack limits simulation tester logger relays gates chamber",
    "PackTable": "cell series parallel topology sensing pack_voltage_sensor cell_current_sensors",
    "LimitsTable": "cell_min_v cell_max_v charge_a discharge_a min_c max_c outage_s hung_s",
    "Simulation": (
        "noise_v noise_a noise_c resolution_v pack_resolution_v resolution_a resolution_c "
        "gain_error current_gain_error soc_spread capacity_spread resistance_spread activation_k "
        "wire_ohm contact_ohm busbar_ohm switch_ohm chamber_lag_s tester_lag_s relay_delay_s scan_s"
    ),
    "TesterTable": "driver watchdog_s",
    "LoggerTable": (
        "driver voltage_channels temperature_channels current_channels voltage_range_v "
        "thermocouple shunt_ohm shunt_range_v scan_delay_s"
    ),
    "RelaysTable": "driver spare_channel faults",
    "Relay": "kind location size channel contact_a resistor_w",
    "GatesTable": "driver active_channels bypass_channels dead_time_s",
    "ChamberTable": "driver tolerance_c soak_s give_up_s",
    "Experiment": "format_version title sample_period_s chamber_c soc vehicle live steps faults",
    "Vehicle": (
        "mass_kg rolling_resistance drag_area_m2 efficiency regeneration auxiliary_w max_power_w"
    ),
    "Live": "diagnoser stop_on isolate hold_s test_c_rate",
    "Step": (
        "profile current_a c_rate power_w sine_a rest self_test steps peak_a peak_c_rate peak_w "
        "frequency_hz hold_cell_v switches duration_s until_cell_v until_pack_v until_ah "
        "until_current_a until_c_rate repeat"
    ),
    "ScheduledFault": "kind location size start_s end_s ramp_s every_s for_s",
}


def fingerprints(experiment: Experiment, bench: Bench, plans: Iterable[Plan]) -> dict[str, str]:
    """By the name that a message gives each part."""
    rig, test = _dump(bench), _dump(experiment)
    rig.pop("notify", None)
    if bench.bms:  # Its adapter may move, as an instrument may, but its DBC must be the same.
        for key in ("interface", "channel", "options"):
            rig["bms"].pop(key, None)
        rig["bms"]["dbc"] = BmsSignals(bench).dbc.text
    for key in ("title", *PROVENANCE_KEYS):
        test.pop(key, None)
    for role in set(map(role_of, bench.instruments())):  # An instrument may move to another port.
        for table in rig[role] if isinstance(rig[role], list) else [rig[role]]:
            table.pop("port", None)
            table.pop("wire_log", None)
    distinct = list({id(plan): plan for plan in plans}.values())
    profiles = {s.step.profile: s for plan in distinct for s in plan.stages if s.step.profile}
    return {
        "experiment": digest(test),
        "bench": digest(rig, distinct[0].cell.to_dict()),
        **{
            f"profile {name}": digest(stage.demand(np.arange(0, 4000, 0.5)).round(6).tolist())
            for name, stage in profiles.items()
        },
    }


def _dump(table: BaseModel) -> dict[str, Any]:
    dumped, first = table.model_dump(mode="json"), _FIRST_KEYS.get(type(table).__name__, "").split()
    for name, field in type(table).model_fields.items():
        key, value = field.alias if field.alias in dumped else name, getattr(table, name)
        if name not in first and value == field.get_default(call_default_factory=True):
            del dumped[str(key)]
        elif isinstance(value, BaseModel):
            dumped[str(key)] = _dump(value)
        elif isinstance(value, tuple) and value and isinstance(value[0], BaseModel):
            dumped[str(key)] = [_dump(item) for item in value]
    return dumped
