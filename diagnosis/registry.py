"""Finding a diagnoser, ours or a user's, and making one."""

import inspect
import sys
from collections.abc import Callable, Collection, Mapping
from importlib import import_module
from importlib.util import module_from_spec, spec_from_file_location
from numbers import Real
from pathlib import Path
from types import ModuleType
from typing import Any
from zlib import crc32

from diagnosis.verdicts import Diagnoser, Pack
from packbench.errors import did_you_mean
from recordings import InputError, Layout

Factory = Callable[..., Diagnoser]
Choice = str | Factory | None
"""A name, `module:Class`, `file.py:Class` or the class itself. None is the default."""

ENTRY_POINTS = "packbench.diagnosers"
BUILT_IN = {
    "signature": "diagnosis.signature:SignatureDiagnoser",
    "residual": "diagnosis.residual:ResidualDiagnoser",
    "pcc": "diagnosis.pcc:PccDiagnoser",
    "pcc-plain": "diagnosis.pcc:PlainPccDiagnoser",
    "bms": "diagnosis.bms:BmsDiagnoser",
}


def make_diagnoser(choice: Choice, pack: Pack, /, **options: Any) -> Diagnoser:
    """A fresh diagnoser for this pack. A built-in one takes the option `calibration`."""
    choice, pack, options = with_calibration(choice, pack, options)
    name = name_of(choice, pack.layout)
    factory = choice if callable(choice) else find(name)
    _check_options(name, factory, options)
    _check_call(name, factory, "__init__(self, pack)", pack, **options)
    try:
        diagnoser = factory(pack, **options)
    except InputError:
        raise
    except Exception as error:
        if name in BUILT_IN:
            raise
        raise failure(name, error) from error
    if not callable(getattr(diagnoser, "update", None)):
        raise InputError(f"{name} is not a diagnoser. Give it a method update(self, block).")
    _check_call(name, diagnoser.update, "update(self, block)", None)
    return diagnoser


def _check_call(name: str, function: Any, wanted: str, /, *given: Any, **options: Any) -> None:
    """Refuse a user's function now, if it could not be called later."""
    try:
        inspect.signature(function).bind(*given, **options)
    except TypeError as error:
        raise InputError(
            f"the diagnoser {name} cannot be called: {error}. Write {wanted}."
        ) from None
    except ValueError:  # It has no signature to check.
        pass


def is_default(choice: Choice) -> bool:
    """Whether the choice of diagnoser is left to us."""
    return choice is None or (isinstance(choice, str) and choice.strip().lower() == "default")


def with_calibration(
    choice: Choice, pack: Pack, options: Mapping[str, Any]
) -> tuple[Choice, Pack, dict[str, Any]]:
    """Replace the option `calibration` by what it sets: the default diagnoser, the cell, and any
    option that is not given. A user's own diagnoser gets the option as it is."""
    others = {key: value for key, value in options.items() if key != "calibration"}
    if "calibration" not in options or (name := name_of(choice, pack.layout)) not in BUILT_IN:
        return choice, pack, dict(options)
    from diagnosis.calibration.file import load_calibration

    calibration = load_calibration(options["calibration"])
    name = calibration.diagnoser if is_default(choice) else name
    options = calibration.options(name) | others
    return name, calibration.applied_to(pack), options


def name_of(choice: Choice, layout: Layout) -> str:
    """What results call this diagnoser. The default is the best that we have for the layout."""
    if callable(choice):
        return getattr(choice, "__name__", type(choice).__name__)
    if not isinstance(choice, str | None):
        raise InputError(
            f"Give a diagnoser's name or class, not {choice!r:.60}: each replay makes one."
        )
    if choice is None or is_default(choice):
        return "residual" if layout.circuit.switched else "signature"
    name = choice.strip()
    return name.lower() if name.lower() in BUILT_IN else name


def find(name: str) -> Factory:
    """The class that a name stands for."""
    target = BUILT_IN.get(name) or (name if ":" in name else _installed(name))
    where, _, attribute = target.rpartition(":")
    try:
        module = _import_file(Path(where)) if where.endswith(".py") else import_module(where)
    except InputError:
        raise
    except Exception as error:
        if name in BUILT_IN:
            raise
        raise InputError(
            f"{name} cannot be imported: {type(error).__name__}: {error}. Mend or install it; "
            "a file is given as path/to/file.py:Class."
        ) from error
    factory: Any = module
    for key in attribute.split("."):
        factory = getattr(factory, key, None)
    if not callable(factory):
        raise InputError(f"{where} has no class {attribute!r}. Check the name after the colon.")
    return factory


def failure(name: str, error: Exception) -> InputError:
    """A user's diagnoser raised: say what, and where in their code."""
    trace = error.__traceback__
    inside = trace.tb_next if trace else None
    place = f" ({inside.tb_frame.f_code.co_filename}, line {inside.tb_lineno})" if inside else ""
    return InputError(f"the diagnoser {name} failed{place}: {type(error).__name__}: {error}")


def refuse_unknown_options(name: str, options: Collection[str], known: Collection[str]) -> None:
    for key in options:
        if key not in known:
            hint = did_you_mean(key, known) if known else "It takes none."
            raise InputError(f"{name} has no option {key!r}. {hint}")


def _installed(name: str) -> str:
    from importlib.metadata import entry_points

    installed = {entry.name: entry.value for entry in entry_points(group=ENTRY_POINTS)}
    if name not in installed:
        hint = did_you_mean(name, ["default", *BUILT_IN, *installed])
        raise InputError(
            f"there is no diagnoser {name!r}. {hint} Or give file.py:Class or module:Class."
        )
    return installed[name]


def _import_file(path: Path) -> ModuleType:
    if not path.is_file():
        raise InputError(f"{path}: no such file. Give the diagnoser as path/to/file.py:Class.")
    # Named by path and contents: it shadows nothing, runs once, and runs again when edited.
    name = f"packbench_diagnoser_{crc32(bytes(path.resolve()) + path.read_bytes()):08x}"
    if name not in sys.modules:
        spec = spec_from_file_location(name, path)
        assert spec and spec.loader
        sys.modules[name] = module = module_from_spec(spec)
        if (folder := str(path.resolve().parent)) not in sys.path:
            sys.path.append(folder)  # So that it can import the files beside it.
        try:
            spec.loader.exec_module(module)
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def _check_options(name: str, factory: Factory, options: Mapping[str, Any]) -> None:
    if not options:
        return
    parameters = list(inspect.signature(factory).parameters.values())[1:]
    defaults = {parameter.name: parameter.default for parameter in parameters}
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        refuse_unknown_options(name, options, defaults)
    for key, value in options.items():
        if isinstance(default := defaults.get(key), Real) and isinstance(value, str):
            example = f"{key}={str(default).lower()}"
            raise InputError(f"{name}: option {key} cannot be {value!r}. Write it like {example}.")
