"""The series-parallel pack, each module lumped as one cell, at any size."""

from diagnosis.structural.model import Equation, Model, Reading
from diagnosis.verdicts import Candidate
from recordings.layout import Layout, Sensing

# `#` stands for the number of the module, or of the wire that follows it.
_MODULE = {
    "e1": "dvp# = icell#/Cp#_nom - vp#/(Rp#_nom*Cp#_nom)",
    "e2": "v# = Em#_nom + vp# + (Ro#_nom + f_open_cell#)*icell#",
    "e3": "itot = icell# + f_short#",
    "d_vp": "dvp# = d(vp#)/dt",
}
_WIRE = "vwire# = (Rwire#_nom + f_connection#)*itot"


def series_parallel_pack(
    series: int = 6, parallel: int = 2, sensing: Sensing = "cell", *, pack_sensor: bool = True
) -> Model:
    """Build the structural model of a series-parallel pack.

    A voltage sensor a module, the pack's current and, with `pack_sensor`, its voltage.

    A crossover sensor also spans the wire on either side of its module.
    """
    modules, wires = range(1, series + 1), range(1, series)
    texts = {f"{e}_{i}": text.replace("#", f"_{i}") for i in modules for e, text in _MODULE.items()}
    texts |= {f"e4_{i}": _WIRE.replace("#", f"_{i}") for i in wires}
    readings = {"y_itot": Reading("current_a")}
    for i in modules:
        spanned = [f" + vwire_{j}" for j in (i - 1, i) if j in wires and sensing == "crossover"]
        texts[f"e5_{i}"] = f"y_sensor_{i} = v_{i}{''.join(spanned)} + f_voltage_sensor_{i}"
        readings[f"y_sensor_{i}"] = Reading("voltage_v", i - 1)
    drops = [*(f"v_{i}" for i in modules), *(f"vwire_{i}" for i in wires)]
    texts |= {"e6": f"vtot = {' + '.join(drops)}", "e7": "y_itot = itot"}
    if pack_sensor:
        texts["e8"] = "y_pack = vtot"
        readings["y_pack"] = Reading("pack_voltage_v")
    places = {
        "short": modules,
        "open_cell": modules,
        "voltage_sensor": modules,
        "connection": wires,
    }
    return Model(
        [Equation.parse(name, text) for name, text in texts.items()],
        name=f"pack-{parallel}p{series}s-{sensing}",
        measurable=[*drops, *(f"icell_{i}" for i in modules), "vtot", "itot"],
        layout=Layout(series, parallel, sensing),
        candidates={f"f_{kind}_{i}": Candidate(kind, i) for kind in places for i in places[kind]},
        readings=readings,
    )
