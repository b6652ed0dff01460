"""The reconfigurable module of Schmid, Gebauer and Endisch (2021), at any size."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from diagnosis.structural.model import Equation, Model, Reading
from diagnosis.structural.switches import Setting, setting_of
from diagnosis.verdicts import Candidate
from recordings import Layout
from recordings.layout import ACTIVE

# In these tables `#` stands for the cell's number. The positions are of its AS and BS.
_ALWAYS, _ACTIVE, _IDLE = (None, None), (True, False), (False, None)
_IDEAL = {
    "e1": ("dvp# = icell#/Cp# - vp#/(Rp#*Cp#)", _ACTIVE),
    "e2": ("dvp# = -vp#/(Rp#*Cp#)", _IDLE),
    "e3": ("vcell# = Em# + vp# + Ro#*icell#", _ACTIVE),
    "e4": ("vcell# = Em# + vp#", _IDLE),
    "e5": ("vter# = vbyp# + Rcon#*iter#", _ALWAYS),
    "e6": ("vbyp# = Rbyp#*(iter# - iactoff#)", (False, True)),
    "e7": ("vbyp# = vcell# + Ract#*icell#", _ACTIVE),
    "e8": ("iter# = icell# + ibypoff#", _ACTIVE),
    "e9": ("iter# = ibypoff# + iactoff#", (False, False)),
    "e10": ("icell# = iactoff#", _IDLE),
    "d_vp": ("dvp# = d(vp#)/dt", _ALWAYS),
}
_RESISTIVE = {
    **{name: _IDEAL[name] for name in ("e1", "e3", "e5", "e7", "d_vp")},
    "e6": ("vbyp# = Rbyp#*ibyp#", _ALWAYS),
    "e8": ("iter# = icell# + ibyp#", _ALWAYS),
}
_THERMAL = {
    "e11": ("dTc# = P#/Cc - (Tc# - Ts#)/(Cc*Rc)", _ALWAYS),
    "e12": ("dTs# = (Tc# - Ts#)/(Cs*Rc) + (Tamb - Ts#)/(Cs*Rs)", _ALWAYS),
    "e13": ("P# = Ro#*icell#^2 + vp#^2/Rp#", _ACTIVE),
    "e14": ("P# = vp#^2/Rp#", _IDLE),
    "d_Tc": ("dTc# = d(Tc#)/dt", _ALWAYS),
    "d_Ts": ("dTs# = d(Ts#)/dt", _ALWAYS),
}
_PARAMETERS = {
    "Em": "cell_ocv",
    "Ro": "cell_resistance",
    "Cp": "rc_capacitance",
    "Rp": "rc_resistance",
    "Rcon": "contact_resistance",
    "Rbn": "negative_busbar",
    "Rbp": "positive_busbar",
    "Rbyp": "bypass_resistance",
    "Ract": "active_resistance",
}
_LEAKS = {"iactoff": "active_leak", "ibypoff": "bypass_leak"}
_CELL_SENSORS = {
    "icell": ("current_sensor", "cell_current_a"),
    "vcell": ("voltage_sensor", "voltage_v"),
    "Ts": ("temperature_sensor", "temperature_c"),
}
_PACK_SENSORS = {
    "itot": ("pack_current_sensor", "current_a"),
    "vtot": ("pack_voltage_sensor", "pack_voltage_v"),
}


def reconfigurable_module(
    series: int = 2,
    parallel: int = 3,
    *,
    thermal: bool = True,
    resistive: bool = False,
    sensors: Sequence[str] | None = None,
) -> Model:
    """Build the structural model of a reconfigurable module.

    `series` rows of `parallel` cells, each with an active (`AS_i`) and a bypass (`BS_i`) switch.

    `resistive` treats the switches as resistors, so that every equation always holds. `sensors`
    names what is measured: `vcell` is every cell's and `vcell_2` one cell's. The default is
    `icell`, `vcell`, `itot`, `vtot` and, with the thermal part, `Ts`.
    """
    layout = Layout(series, parallel, topology="reconfigurable")
    cells = range(1, layout.cells + 1)
    per_cell = ["iter", "icell", "vbyp", "vcell", *["Ts"] * thermal]
    if sensors is None:
        sensors = ["icell", "vcell", *["Ts"] * thermal, "itot", "vtot"]
    measured = [
        name
        for sensor in sensors
        for name in ([f"{sensor}_{cell}" for cell in cells] if sensor in per_cell else [sensor])
    ]
    equations = [equation for cell in cells for equation in _cell(cell, thermal, resistive)]
    model = Model(
        [*equations, *_busbars(layout)],
        rules=() if resistive else tuple(_switch_rules(layout)),
        usual={} if resistive else setting_of((ACTIVE,) * layout.cells, layout),
        name=f"{'resistive' if resistive else 'module'}-{series}s{parallel}p"
        + ("" if thermal else "-electrical"),
        measurable=[*(f"{name}_{cell}" for name in per_cell for cell in cells), *_PACK_SENSORS],
        layout=layout,
    ).with_sensors(measured)
    return _on_the_bench(model, cells)


def _cell(cell: int, thermal: bool, resistive: bool) -> Iterator[Equation]:
    table = {**(_RESISTIVE if resistive else _IDEAL), **(_THERMAL if thermal else {})}
    table |= {f"e_{x}": (f"{x}# = {x}#_nom + f_{x}#", _ALWAYS) for x in _PARAMETERS}
    if resistive:
        table = {name: (text, _ALWAYS) for name, (text, needs) in table.items() if needs != _IDLE}
    else:
        table |= {f"e_{x}": (f"{x}# = f_{x}#", _ALWAYS) for x in _LEAKS}
    for name, (text, needs) in table.items():
        positions = zip((f"AS_{cell}", f"BS_{cell}"), needs, strict=True)
        yield Equation.parse(
            f"{name}_{cell}",
            text.replace("#", f"_{cell}"),
            {switch: closed for switch, closed in positions if closed is not None},
            known=["Tamb"],
            parameters=["Cc", "Cs", "Rc", "Rs"],
        )


def _busbars(layout: Layout) -> Iterator[Equation]:
    """Current enters a row beside its first cell, and leaves beside its last."""
    row_voltages = []
    for row in layout.rows(range(1, layout.cells + 1)):
        drops = [f"vter_{row[0]}", f"Rbp_{row[0]}*itot"]
        for i in row:
            gathered = "(" + " + ".join(f"iter_{j}" for j in range(row[0], i + 1)) + ")"
            drops.append(f"Rbn_{i}*{gathered}")
            loop = f"vter_{i} + {drops[-1]} = vter_{i + 1} + Rbp_{i + 1}*(itot - {gathered})"
            yield Equation.parse(f"e15_{i}", f"itot = {gathered}" if i == row[-1] else loop)
        row_voltages.append(f"({' + '.join(drops)})")
    yield Equation.parse("e16", f"vtot = {' + '.join(row_voltages)}")


def _switch_rules(layout: Layout) -> Iterator[Setting]:
    cells = range(1, layout.cells + 1)
    for row in layout.rows(cells):
        yield from ({f"AS_{i}": False, f"BS_{j}": False} for i in row for j in row)
        yield {f"{switch}_{i}": True for i in row for switch in ("AS", "BS")}
    yield {f"AS_{i}": True for i in cells}


def _on_the_bench(model: Model, cells: range) -> Model:
    """Add the bench's names for the faults and the known signals."""
    kinds = {**_PARAMETERS, **_LEAKS, **{x: kind for x, (kind, _) in _CELL_SENSORS.items()}}
    candidates = {f"f_{x}_{i}": Candidate(kind, i) for x, kind in kinds.items() for i in cells}
    candidates |= {f"f_{x}": Candidate(kind, 1) for x, (kind, _) in _PACK_SENSORS.items()}
    readings = {f"y_{x}": Reading(signal) for x, (_, signal) in _PACK_SENSORS.items()}
    readings["Tamb"] = Reading("ambient_c")
    for x, (_, signal) in _CELL_SENSORS.items():
        readings |= {f"y_{x}_{i}": Reading(signal, i - 1) for i in cells}
    known = {name for equation in model.equations for name in equation.known}
    return replace(
        model,
        candidates={fault: candidates[fault] for fault in model.faults if fault in candidates},
        readings={name: reading for name, reading in readings.items() if name in known},
    )
