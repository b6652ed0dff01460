"""`calibrate`: turn a rig's healthy runs into a diagnoser's settings."""

from pathlib import Path
from typing import Annotated

import typer

from bench.cli.common import DbcOption, ForceFlag, JsonFlag, print_json, say
from bench.cli.packs import (
    BenchOption,
    CellOption,
    MappingOption,
    PackOptions,
    ParallelOption,
    SensingOption,
)
from bench.cli.replay import check_report_path


def calibrate(
    files: Annotated[list[Path], typer.Argument(help="Healthy runs of one rig, under its loads.")],
    diagnoser: Annotated[str, typer.Option(metavar="pcc|residual", help="The one to calibrate.")],
    out: Annotated[Path, typer.Option(metavar="FILE.toml", help="The calibration to write.")],
    until: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Use only the rows before this time.")
    ] = None,
    margin: Annotated[
        float, typer.Option(min=1, max=10, help="Thresholds over the worst healthy value.")
    ] = 1.2,
    bench: BenchOption = None,
    sensing: SensingOption = None,
    parallel: ParallelOption = None,
    cell: CellOption = None,
    mapping: MappingOption = None,
    dbc: DbcOption = None,
    report: Annotated[
        Path | None, typer.Option(help="The page of plots. Left out: FILE.html.")
    ] = None,
    json: JsonFlag = False,
    force: ForceFlag = False,
) -> None:
    """Set a diagnoser's thresholds, and learn the rig, from healthy runs.

    \b
    Example: packbench calibrate healthy.h5 --diagnoser pcc --out rig-pcc.toml
    """
    from bench.paths import write_atomically
    from bench.reports.calibration import summary, write_calibration_report
    from diagnosis import calibration
    from diagnosis.replaying import needs_layout
    from packbench.errors import InputError

    if out.suffix.lower() != ".toml" or out.is_dir():
        raise typer.BadParameter("give a file name that ends in .toml", param_hint="--out")
    page = report or out.with_suffix(".html")
    check_report_path(page)
    for path in [out] if report else [out, page]:
        if path.exists() and not force:
            raise InputError(f"{path} exists. Choose another name, or add --force to replace it.")
    pack, runs = PackOptions(bench, sensing, parallel, cell, mapping, dbc), []
    for file in files:
        with pack.open(file, infer=needs_layout(diagnoser)) as run:
            runs.append(calibration.first_rows(run, until))
    result = calibration.calibrate(runs, diagnoser, cell=pack.cell, margin=margin)

    out.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(out, result.calibration.to_toml())
    write_calibration_report(page, result)
    for warning in result.warnings:
        say(f"Warning: {warning}")
    if json:
        print_json({"file": str(out)} | result.to_json())
    else:
        print("\n".join(f"{name}: {value}" for name, value in summary(result).items()))
    say(f"Wrote {out} and {page}.")
