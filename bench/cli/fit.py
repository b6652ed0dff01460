"""`fit`: turn recordings of a cell into a cell file."""

import zlib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bench.cli.common import ForceFlag, JsonFlag, print_json, print_table, say

if TYPE_CHECKING:
    from diagnosis.fitting import CellFit, Comparison
    from recordings import Recording

_LARGEST_CELL_FILE = 1_000_000


def fit(
    files: Annotated[
        list[Path],
        typer.Argument(help="Capacity, OCV, HPPC or drive-cycle tests of one cell type."),
    ],
    out: Annotated[Path, typer.Option(metavar="CELL.toml", help="The cell file to write.")],
    validate: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Another test, to predict open-loop.")
    ] = None,
    pairs: Annotated[int, typer.Option(min=1, max=2, help="RC pairs.")] = 2,
    parallel: Annotated[
        int | None, typer.Option(min=1, help="Cells in each module, for other people's files.")
    ] = None,
    mapping: Annotated[
        Path | None, typer.Option(help="A TOML file that says which column is which.")
    ] = None,
    report: Annotated[
        Path | None, typer.Option(help="The page of plots. Left out: CELL.html.")
    ] = None,
    json: JsonFlag = False,
    force: ForceFlag = False,
) -> None:
    """Fit a cell's capacity, OCV curve and resistances, and plot the fit.

    \b
    Example: packbench fit ocv.h5 hppc.h5 --out my-cell.toml --validate drive.h5
    """
    import recordings
    from bench.reports.fit import is_fit_report, write_fit_report
    from diagnosis import fit_cell, validate_cell

    def read(file: Path) -> "Recording":
        recording = recordings.read(file, parallel=parallel, mapping=mapping)
        for note in recording.notes:
            say(f"{file}: {note}")
        return recording

    _check_out(out, force)
    if report is None:
        report = out.with_suffix(".html")
        if report.exists() and not force and not is_fit_report(report, out.stem):
            raise recordings.InputError(
                f"{report} exists, and is not this cell's page. Name another with --report, or "
                "add --force to replace it."
            )
    if report.resolve() == out.resolve():
        raise recordings.InputError(f"{out} is also the report's name. End --out in .toml.")
    held_back = None if validate is None else read(validate)
    fitted = fit_cell(map(read, files), pairs=pairs, name=out.stem)
    validation = None if held_back is None else validate_cell(fitted.cell, held_back)

    out.parent.mkdir(parents=True, exist_ok=True)
    body = fitted.cell.to_toml().encode(errors="replace")
    out.write_bytes(_heading(body) + b"\n" + body)
    write_fit_report(report, fitted, validation)
    for note in fitted.notes:
        say(note)
    if json:
        print_json(
            {
                "rmse_v": fitted.rmse_v,
                "validation_rmse_v": validation and validation.rmse_v,
                "capacity_ah": fitted.cell.capacity_ah,
                "notes": fitted.notes,
            }
        )
    else:
        _print_fit(fitted, validation)
    say(f"Wrote {out} and {report}.")


def _heading(body: bytes) -> bytes:
    return (
        b"# Once you edit this, `packbench fit` needs --force to replace it (%08x)."
        % zlib.crc32(body)
    )


def _check_out(out: Path, force: bool) -> None:
    """An earlier fit may be replaced. Anything that a person wrote or measured may not."""
    from recordings import InputError

    if out.is_dir():
        raise InputError(f"{out} is a folder. Give --out a file's name, such as my-cell.toml.")
    if out.exists() and not force:
        with out.open("rb") as existing:
            heading, _, body = existing.read(_LARGEST_CELL_FILE).partition(b"\n")
        if (heading or body) and heading != _heading(body):
            raise InputError(f"{out} exists. Choose another name, or add --force to replace it.")


def _print_fit(fitted: "CellFit", validation: "Comparison | None") -> None:
    cell = fitted.cell
    pairs = "".join(f", {1e3 * r_ohm:.3g} mohm at {tau_s:.3g} s" for r_ohm, tau_s in cell.rc(0.5))
    print(f"{cell.capacity_ah:.4g} Ah, from {cell.min_v:g} to {cell.max_v:g} V.")
    print(f"At half charge: {cell.ocv(0.5):.3f} V, r0 {1e3 * cell.r0(0.5):.3g} mohm{pairs}.")
    rows = [("the fit", "", fitted.rmse_v)]
    rows += [("all rows of", each.file, each.rmse_v) for each in fitted.comparisons]
    rows += [("validation", validation.file, validation.rmse_v)] if validation else []
    millivolts = [(what, file, f"{1e3 * rmse_v:.1f}") for what, file, rmse_v in rows]
    print_table("Open-loop error", ["", "file", "RMS (mV)"], millivolts)
