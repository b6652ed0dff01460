"""`replay`: diagnose recordings, and score them where the truth is known."""

import json as jsonlib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bench.cli.common import DbcOption, JsonFlag, for_each_file, print_json, print_table, say
from bench.cli.packs import (
    BenchOption,
    CellOption,
    MappingOption,
    PackOptions,
    ParallelOption,
    SensingOption,
)

if TYPE_CHECKING:
    from diagnosis import Diagnosis
    from recordings import Recording

_MAX_ROWS = 40
_DIAGNOSER_HELP = (
    "signature, residual, pcc, pcc-plain, bms, or your own as file.py:Class. Repeat it to compare. "
    "Left out: the best for the file."
)
CalibrationOption = Annotated[
    list[Path] | None,
    typer.Option(
        metavar="FILE.toml",
        help="From `packbench calibrate`. It chooses its diagnoser. One for each.",
    ),
]


def replay(
    files: Annotated[list[Path], typer.Argument(help="Recordings, exports or plain tables.")],
    diagnoser: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help=_DIAGNOSER_HELP)
    ] = None,
    option: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=VALUE", help="For every diagnoser; NAME.KEY=VALUE is for one."),
    ] = None,
    calibration: CalibrationOption = None,
    bench: BenchOption = None,
    sensing: SensingOption = None,
    parallel: ParallelOption = None,
    cell: CellOption = None,
    mapping: MappingOption = None,
    faults: Annotated[
        Path | None, typer.Option(help="The truth, as kind,location,size,start_s,end_s.")
    ] = None,
    report: Annotated[Path | None, typer.Option(help="An HTML report to write.")] = None,
    append: Annotated[
        bool, typer.Option("--append", help="The files follow one another: replay them as one.")
    ] = False,
    json: JsonFlag = False,
    dbc: DbcOption = None,
) -> None:
    """Diagnose recordings, and score the verdicts where the injected faults are known.

    \b
    Example: packbench replay run.h5 --diagnoser pcc --option window=60 --report run.html
    """
    from diagnosis.replaying import needs_layout, replay_stream
    from recordings.streams import collect

    pack = PackOptions(bench, sensing, parallel, cell, mapping, dbc)
    chosen = options_by_diagnoser(diagnoser or [], option or [], calibration or [])
    if calibration:
        from diagnosis.calibration import load_calibration

        pack.layout = pack.layout or load_calibration(calibration[0]).layout
    if report is not None:
        check_report_path(report)
    results: list[tuple[Recording, list[Diagnosis]]] = []

    def diagnose(*paths: Path) -> None:
        with pack.open(*paths, infer=all(map(needs_layout, chosen))) as run:
            notes = run.recording.notes
            done: list[Diagnosis] = []
            for name, options in chosen.items():
                result = replay_stream(
                    run,
                    name,
                    cell=pack.cell,
                    faults=faults,
                    options=options,
                    evidence=report is not None,
                )
                done.append(result)
                if json:
                    print_json(result.to_json() | ({"notes": notes} if notes else {}))
                else:
                    print_diagnosis(result)
            if report is not None:
                results.append((collect(run), done))

    try:
        if append:
            diagnose(*files)
        else:
            for_each_file(files, diagnose)
    finally:
        if report is not None and results:
            _write_report(report, results)


def options_by_diagnoser(
    names: list[str], settings: list[str], calibrations: list[Path]
) -> dict[str, dict[str, Any]]:
    """Each diagnoser's options. With no names, those of the calibrations, or else the default."""
    from diagnosis.registry import BUILT_IN, find

    chosen = (
        _calibrated(names, calibrations) if calibrations else {n: {} for n in names or ["default"]}
    )
    names = list(chosen)
    for name in names:
        if name.strip().lower() not in ("default", *BUILT_IN):
            find(name)  # Refuse a wrong name once, before any file is read.
    for setting in settings:
        target, equals, text = setting.partition("=")
        only, _, key = target.strip().rpartition(".")
        if not equals or not key or (only and only not in chosen):
            raise typer.BadParameter(
                f"{setting!r} should be KEY=VALUE, or NAME.KEY=VALUE for one of {', '.join(names)}",
                param_hint="--option",
            )
        for name in [only] if only else names:
            chosen[name][key.replace("-", "_")] = _value(text.strip())
    return chosen


def _calibrated(names: list[str], calibrations: list[Path]) -> dict[str, dict[str, Any]]:
    from diagnosis.calibration import load_calibration

    chosen: dict[str, dict[str, Any]] = {name: {} for name in names}
    spelt = {name.strip().lower(): name for name in names}
    for path in calibrations:
        own = load_calibration(path).diagnoser
        name = spelt.get(own) or spelt.get("default") if names else own
        if name is None or chosen.get(name):
            remedy = "which has one already" if name else "so choose that with --diagnoser"
            raise typer.BadParameter(f"{path} is for {own}, {remedy}", param_hint="--calibration")
        chosen[name] = {"calibration": str(path)}
    return chosen


def _value(text: str) -> Any:
    """A number, true, false, null or a list; anything else stays text."""
    for parse in (int, float, jsonlib.loads):
        try:
            return parse(text.lower() if text in ("True", "False") else text)
        except ValueError:
            continue
    return text


def check_report_path(report: Path) -> None:
    """Refuse a name that is no page's."""
    if report.suffix.lower() not in (".html", ".htm") or report.is_dir():
        # Also keeps a slip of the hand from writing over a recording.
        raise typer.BadParameter("give a file name that ends in .html", param_hint="--report")


def _write_report(report: Path, results: "list[tuple[Recording, list[Diagnosis]]]") -> None:
    from bench.reports.run import write_reports

    write_reports(report, results)
    say(f"Open {report} for the plots.")


def print_diagnosis(diagnosis: "Diagnosis") -> None:
    """Injected against diagnosed where the truth is known, and else the verdicts alone."""
    from bench.reports.comparison import comparison

    name = f"{diagnosis.file}: " if diagnosis.file else ""
    title = f"{name}{diagnosis.diagnoser}, {diagnosis.samples:,} samples"
    headings, rows = comparison(diagnosis)
    if rows:
        print_table(title, headings, rows[:_MAX_ROWS])
    else:
        print(f"{title}: no fault diagnosed.")
    _mention_more(len(rows))
    if diagnosis.score is not None:
        print(diagnosis.score)
    for observation in diagnosis.observations[:_MAX_ROWS]:
        print(f"Observed: {observation.message}")
    _mention_more(len(diagnosis.observations))


def _mention_more(rows: int) -> None:
    if rows > _MAX_ROWS:
        print(f"... and {rows - _MAX_ROWS:,} more; --json lists them all.")
