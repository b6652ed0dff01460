"""One arm of the battery-integrated converter of Hashemniya et al. (2023), at any size."""

from collections.abc import Iterator

from diagnosis.structural.model import Equation, Model, Reading
from diagnosis.structural.switches import setting_of
from diagnosis.verdicts import Candidate
from recordings import InputError, Layout

SETUPS = {"I": (False, False), "II": (False, True), "III": (True, False), "IV": (True, True)}
"""Whether the cells' currents, and the arm's voltage, are measured."""

# `#` stands for the submodule's number. True: only while inserted. False: only while bypassed.
_SUBMODULE = {
    "e1": ("dvp# = icell#/Cp# - vp#/(Rp#*Cp#)", None),
    "e2": ("vcell# = vp# + Ro#*icell# + vocv#", None),
    "e3": ("dvp# = d(vp#)/dt", None),
    "e4": ("Ro# = Ro#_nom + f_Ro#", None),
    "e5": ("Cp# = Cp#_nom + f_Cp#", None),
    "e6": ("Rp# = Rp#_nom + f_Rp#", None),
    "e7": ("vocv# = vocv#_nom + f_vocv#", None),
    "e8": ("y_vcell# = vcell# + f_vcell#", None),
    "e9": ("vsm# = s#*vcell#", True),
    "e9b": ("vsm# = 0", False),
    "e10": ("icell# = s#*iout", True),
    "e10b": ("icell# = 0", False),
    "e11": ("y_icell# = icell# + f_icell#", None),
}
_KINDS = {
    "Ro": "cell_resistance",
    "Cp": "rc_capacitance",
    "Rp": "rc_resistance",
    "vocv": "cell_ocv",
    "vcell": "voltage_sensor",
    "icell": "current_sensor",
}
_SIGNALS = {"y_vcell": "voltage_v", "y_icell": "cell_current_a", "s": "switches"}


def converter_arm(submodules: int = 3, setup: str = "IV", *, second_sensor: bool = False) -> Model:
    """Build the structural model of a converter arm.

    Full-bridge submodules in series, each with the switch `inserted_k` and the known sign `s_k`.

    Every setup measures the cells' voltages and the arm's current. II and IV add the arm's voltage,
    III and IV the cells' currents. `second_sensor` measures the arm's current twice.
    """
    if setup not in SETUPS:
        raise InputError(f"there is no sensor setup {setup!r}. Choose from {', '.join(SETUPS)}.")
    cell_currents, arm_voltage = SETUPS[setup]
    layout = Layout(submodules, topology="converter-arm")
    numbers = range(1, submodules + 1)
    texts = {
        "e1_0": "vout = " + " + ".join(f"vsm_{k}" for k in numbers),
        "e2_0": "y_iout = iout + f_iout",
        **({"e3_0": "y_vout = vout + f_vout"} if arm_voltage else {}),
        **({"e4_0": "y_extra = iout + f_extra"} if second_sensor else {}),
    }
    equations = [equation for k in numbers for equation in _submodule(k, cell_currents)]
    equations += [Equation.parse(name, text) for name, text in texts.items()]

    candidates = {f"f_{x}_{k}": Candidate(kind, k) for k in numbers for x, kind in _KINDS.items()}
    candidates["f_iout"] = Candidate("pack_current_sensor", 1)
    candidates["f_extra"] = Candidate("pack_current_sensor", 2)
    candidates["f_vout"] = Candidate("pack_voltage_sensor", 1)
    readings = {f"{x}_{k}": Reading(s, k - 1) for k in numbers for x, s in _SIGNALS.items()}
    readings |= {"y_iout": Reading("current_a"), "y_vout": Reading("pack_voltage_v")}
    present = {name for equation in equations for name in equation.faults + equation.known}
    return Model(
        equations,
        usual=setting_of((1,) * submodules, layout),
        name=f"mmc-{submodules}-{setup}",
        measurable=[*(f"{x}_{k}" for x in ("vcell", "icell") for k in numbers), "iout", "vout"],
        layout=layout,
        candidates={fault: name for fault, name in candidates.items() if fault in present},
        readings={name: reading for name, reading in readings.items() if name in present},
    )


def arm_states(submodules: int) -> list[str]:
    """List a converter arm's distinct switch states.

    The n + 1 states that stand for all 4^n: one for each number inserted, from none to all.

    A sign does not alter structure and submodules are alike, so the rest differ only in numbering.
    """
    return ["I" * inserted + "B" * (submodules - inserted) for inserted in range(submodules + 1)]


def _submodule(k: int, current_sensor: bool) -> Iterator[Equation]:
    for name, (text, inserted) in _SUBMODULE.items():
        if name != "e11" or current_sensor:
            when = {} if inserted is None else {f"inserted_{k}": inserted}
            yield Equation.parse(f"{name}_{k}", text.replace("#", f"_{k}"), when, known=[f"s_{k}"])
