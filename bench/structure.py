"""The structural analysis of a model or a bench, as `packbench structure` reports it."""

import re
from pathlib import Path
from typing import Any

from diagnosis import structural
from diagnosis.structural import MAX_SETS, Method, Model, Setting, State, legal_settings, state_of
from recordings import InputError
from recordings.layout import format_state


class Study:
    """One model, in one switch state (by default the usual one) or, if `active`, in them all."""

    def __init__(self, source: Path, state: str | None = None, active: bool = False) -> None:
        self.source = str(source)
        self.model = _bench_model(source) if _is_bench(source) else structural.load_model(source)
        try:
            self.setting = self.model.setting(self._read_state(state) if state else {})
        except InputError as error:
            raise InputError(f"{source}: --state: {error}") from None
        self.active, self._state_given = active, bool(state)
        self._settings = legal_settings(self.model) if active else [self.setting]
        self.in_state = self.model.in_state(self.setting)
        self.decomposition = structural.decompose(self.in_state)
        self.isolability = structural.active_isolability(self.model, self._settings)

    @property
    def state(self) -> str | None:
        if len(self._settings) > 1:
            return f"any of {len(self._settings)} states"
        return self.name_of(self.setting)

    def summary(self) -> dict[str, Any]:
        return {
            "file": self.source,
            "state": self.state,
            "equations": len(self.in_state.equations),
            "faults": len(self.model.faults),
            "redundancy": self.decomposition.redundancy,
            "undetectable": self.isolability.undetectable,
            "indistinguishable": self.isolability.indistinguishable,
        }

    def mso_count(self, limit: int | None) -> int:
        return len(structural.all_msos(self.in_state, limit=limit or MAX_SETS))

    def smallest_sizes(self) -> dict[str, int]:
        sets = structural.smallest_for_each_fault(self.model if self.active else self.in_state)
        return {fault: len(mso) for fault, mso in sets.items()}

    def sets_for(self, fault: str, count: int, method: Method) -> list[dict[str, Any]]:
        """With the switches free, unless a state was given."""
        state = self.setting if self._state_given else None
        return [
            {
                "equations": mso.equations,
                "faults": mso.faults,
                "requirement": mso.requirement,
                "state": self.name_of(state or self.model.setting(mso.requirement)),
            }
            for mso in structural.smallest_msos(
                self.model, fault, count, state=state, method=method
            )
        ]

    def sensors_to_add(self) -> list[dict[str, Any]]:
        return [gain._asdict() for gain in structural.sensor_gains(self.model, self._settings)]

    def name_of(self, setting: Setting) -> str | None:
        """As `--state` takes it."""
        layout = self.model.layout
        if not setting or layout is None:
            return ",".join(f"{switch}={closed:d}" for switch, closed in setting.items()) or None
        codes = state_of(setting, layout)
        if layout.circuit.modulated:
            return "".join("I" if code else "B" for code in codes)
        return format_state(codes, layout)

    def _read_state(self, text: str) -> State:
        if not self.model.switches:
            raise InputError("this model has no switches. Leave the option out.")
        if self.model.layout and "=" not in text:
            return text
        matches = [re.fullmatch(r"\s*(.+?)\s*=\s*([01])\s*", part) for part in text.split(",")]
        if not all(matches):
            raise InputError(f"cannot read {text!r}. Give 1 (closed) or 0 (open), as in S1=1,S2=0.")
        return {match[1]: match[2] == "1" for match in matches if match}


def _is_bench(source: Path) -> bool:
    is_built_in = str(source).lower().startswith("virtual") and not source.suffix
    return source.suffix.lower() == ".toml" or (is_built_in and not source.is_file())


def _bench_model(source: Path) -> Model:
    from bench.config.bench import load_bench

    bench = load_bench(source)
    return structural.model_for(
        bench.layout,
        cell_currents=bench.pack.cell_current_sensors,
        temperatures=bench.virtual or "temperature_c" in bench.channels().widths,
        pack_voltage=bench.pack.pack_voltage_sensor,
    )
