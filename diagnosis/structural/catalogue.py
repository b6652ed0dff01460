"""The built-in models, by name or by a bench's layout."""

import re
from dataclasses import replace

from diagnosis.structural.arm import SETUPS, converter_arm
from diagnosis.structural.model import Model
from diagnosis.structural.module import reconfigurable_module
from diagnosis.structural.pack import series_parallel_pack
from recordings import InputError, Layout

BUILT_IN = (
    "module-2s3p[-electrical], resistive-2s3p[-electrical], mmc-3-IV[-extra] "
    "and pack-2p6s[-cell|-crossover][-nopack], with any numbers"
)
MAX_CELLS = 1000
MAX_PARALLEL = 100

_COUNT = r"([1-9]\d{0,8})"
_MODULE = re.compile(rf"(module|resistive)(?:-{_COUNT}s{_COUNT}p)?(-electrical|-thermal)?")
_ARM = re.compile(rf"(?:bi)?mmc(?:-{_COUNT})?(?:-(iv|i{{1,3}}))?(-extra)?")
_PACK = re.compile(rf"pack(?:-{_COUNT}p{_COUNT}s)?(?:-(cell|crossover))?(-nopack)?")


def built_in(name: str) -> Model | None:
    """The model of that name, or None if there is none."""
    name = name.lower().replace("_", "-")
    if match := _MODULE.fullmatch(name):
        series, parallel = int(match[2] or 2), int(match[3] or 3)
        _check_size(name, series * parallel, parallel)
        thermal, resistive = match[4] != "-electrical", match[1] == "resistive"
        return reconfigurable_module(series, parallel, thermal=thermal, resistive=resistive)
    if match := _ARM.fullmatch(name):
        submodules = int(match[1] or 3)
        _check_size(name, submodules)
        return converter_arm(submodules, (match[2] or "iv").upper(), second_sensor=bool(match[3]))
    if match := _PACK.fullmatch(name):
        parallel, series = int(match[1] or 2), int(match[2] or 6)
        _check_size(name, series)
        return model_for(
            Layout(series, parallel, "crossover" if match[3] == "crossover" else "cell"),
            pack_voltage=not match[4],
        )
    return None


def _check_size(name: str, cells: int, parallel: int = 1) -> None:
    if cells > MAX_CELLS or parallel > MAX_PARALLEL:
        raise InputError(
            f"{name}: a built-in model has at most {MAX_CELLS} cells, {MAX_PARALLEL} to a row. "
            "Analyse a smaller one: the pattern repeats."
        )


def model_for(
    layout: Layout,
    *,
    cell_currents: bool = True,
    temperatures: bool = True,
    pack_voltage: bool = True,
) -> Model:
    """Build the structural model of a pack's layout.

    The model of a bench that has these sensors, besides its voltages and the pack's current.

    A sensor that the topology's model has no use for is ignored.
    """
    if not layout.circuit.switched:
        return series_parallel_pack(
            layout.series, layout.parallel, layout.sensing, pack_sensor=pack_voltage
        )
    if layout.circuit.modulated:
        setup = next(name for name, has in SETUPS.items() if has == (cell_currents, pack_voltage))
        return replace(converter_arm(layout.series, setup), layout=layout)
    fitted = {
        "icell": cell_currents,
        "vcell": True,
        "Ts": temperatures,
        "itot": True,
        "vtot": pack_voltage,
    }
    sensors = [name for name, present in fitted.items() if present]
    return reconfigurable_module(
        layout.series, layout.parallel, thermal=temperatures, sensors=sensors
    )
