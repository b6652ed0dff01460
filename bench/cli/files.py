"""`packbench info`, `import` and `export`."""

from collections.abc import Mapping
from contextlib import ExitStack
from functools import reduce
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bench.cli.common import (
    DbcOption,
    ForceFlag,
    JsonFlag,
    for_each_file,
    print_json,
    print_table,
    say,
)

if TYPE_CHECKING:
    from recordings.streams import Stream

_MAPPING_HELP = "A TOML file that names columns, units or the order of dates, overriding guesses."


def info(
    files: Annotated[list[Path], typer.Argument(help="Recordings, exports or tables.")],
    mapping: Annotated[Path | None, typer.Option(help=_MAPPING_HELP)] = None,
    as_json: JsonFlag = False,
    dbc: DbcOption = None,
) -> None:
    """Say what a file holds, and how each column was understood.

    \b
    Example: packbench info arbin.csv run.h5
    """
    from recordings.reading import stream
    from recordings.summary import summarise

    def describe(file: Path) -> None:
        with stream(file, mapping=mapping, dbc=dbc) as (recording, blocks):
            summary = summarise(recording, blocks)
        (print_json if as_json else _print_summary)(summary)

    for_each_file(files, describe)


def _print_summary(summary: Mapping[str, Any]) -> None:
    status = ": ".join(filter(None, (summary["status"], summary["reason"])))
    current = [summary["min_current_a"], summary["max_current_a"]]
    facts = {
        "format": summary["format"],
        "status": status or None,
        "samples": f"{summary['samples']} over {summary['duration_s']:.10g} s",
        "missed samples": summary.get("missed_samples"),
        "channels": f"{summary['voltage_channels']} voltage ({summary['cell_voltage_channels']} of "
        f"cells), {summary['current_channels']} current, {summary['temperature_channels']} "
        "temperature",
        "first voltage": summary["first_voltage_v"] and f"{summary['first_voltage_v']:g} V",
        "current": None if None in current else "{:g} to {:g} A".format(*current),
        "injected faults": summary["faults"],
    }
    print(summary["file"])
    for name, value in facts.items():
        if value is not None:
            print(f"  {name + ':':17}{value}")
    if used := [column for column in summary["columns"] if column["use"]]:
        rows = [(column["name"], column["use"], column["unit"]) for column in used]
        print_table("", ("Column", "Read as", "From"), rows)
    if unused := [column["name"] for column in summary["columns"] if not column["use"]]:
        print("Not used:", ", ".join(unused))
    for note in summary["notes"]:
        print("Note:", note)


def import_file(
    files: Annotated[
        list[Path], typer.Argument(help="An export or table; or several, to merge or append.")
    ],
    out: Annotated[Path, typer.Option(help="The recording to write.")],
    sensing: Annotated[str | None, typer.Option(help="cell (default) or crossover.")] = None,
    parallel: Annotated[int | None, typer.Option(min=1, help="Cells in each module.")] = None,
    faults: Annotated[
        Path | None, typer.Option(help="A table of what was injected, to keep with it.")
    ] = None,
    mapping: Annotated[
        list[Path] | None, typer.Option(help=f"{_MAPPING_HELP} One for all files, or one each.")
    ] = None,
    offset_s: Annotated[
        float | None,
        typer.Option(help="In a merge, the first file's time when the others' clocks read 0."),
    ] = None,
    append: Annotated[
        bool, typer.Option("--append", help="Append the files, even if their clocks restart.")
    ] = False,
    force: ForceFlag = False,
    dbc: DbcOption = None,
) -> None:
    """Turn an export or a table into a recording.

    A tester's file and a logger's file of one run are merged on time. Logs with the same columns
    whose dates or clocks follow one another are appended.

    \b
    Example: packbench import tester.csv logger.csv --out run.h5
    """
    from dataclasses import replace

    import recordings
    from recordings.output import HDF5, check_suffix, create
    from recordings.reading import streams

    if mapping and len(mapping) not in (1, len(files)):
        raise recordings.InputError("Give one --mapping for all files, or one each in their order.")
    if append and offset_s is not None:
        raise recordings.InputError("--offset-s is for merging. Leave out it or --append.")
    _refuse_to_replace_input(out, files)
    check_suffix(out, HDF5, "import writes HDF5. End --out in .h5, or use `export` for a table.")
    truth = recordings.read_faults(faults) if faults else None
    with (
        create(out, force=force) as file,
        streams(
            files,
            sensing=sensing,
            parallel=parallel,
            mappings=mapping or (),
            dbc=dbc,
            scratch_folder=out.parent,
            sink=file.append if len(files) == 1 else None,
        ) as parts,
    ):
        recording, blocks = _joined(parts, append, offset_s)
        samples = 0
        for block in blocks:
            file.append(block)
            samples += len(block["time_s"])
        file.describe(recording if truth is None else replace(recording, faults=truth))
    for note in recording.notes:
        say(f"Note: {note}")
    say(f"Wrote {samples} samples ({recording.format}) to {out}")


def _joined(parts: "list[Stream]", append: bool, offset_s: float | None) -> "Stream":
    from recordings import appending, merge
    from recordings.streams import as_stream, collect

    if len(parts) == 1:
        return parts[0]
    if append or (offset_s is None and appending.are_consecutive(parts)):
        return appending.append(parts)
    return as_stream(reduce(lambda a, b: merge(a, b, offset_s), map(collect, parts)))


def export(
    file: Annotated[Path, typer.Argument(help="A recording, or anything else that info reads.")],
    out: Annotated[
        Path, typer.Option(help="NAME.csv, NAME.bdf.csv or NAME.parquet; add .gz to pack text.")
    ],
    format: Annotated[
        str | None, typer.Option(help="csv, bdf or parquet, whatever the name says.")
    ] = None,
    faults: Annotated[
        Path | None, typer.Option(help="Also write what was injected, as a table for --faults.")
    ] = None,
    mapping: Annotated[Path | None, typer.Option(help=_MAPPING_HELP)] = None,
    force: ForceFlag = False,
    dbc: DbcOption = None,
) -> None:
    """Write a recording as a plain table, in the Battery Data Format, or as Parquet.

    \b
    Example: packbench export run.h5 --out run.csv --faults faults.csv
    """
    import recordings
    from recordings.output import claim_output, write_fault_table

    _refuse_to_replace_input(out, [file])
    recording = recordings.read(file, mapping=mapping, dbc=dbc)
    with ExitStack() as stack:
        if faults:
            _refuse_to_replace_input(faults, [file, out])
            if recording.faults is None:
                raise recordings.InputError(f"{file} has no record of faults. Leave out --faults.")
            stack.enter_context(claim_output(faults, force))
        recordings.export(recording, out, format, force=force)
        if faults:
            write_fault_table(recording.faults or (), faults)
    if recording.format != "packbench":
        for note in recording.notes:
            say(f"Note: {note}")
    say(f"Wrote {len(recording.signals)} samples to {out}")


def _refuse_to_replace_input(out: Path, inputs: list[Path]) -> None:
    from recordings import InputError

    if any(out.resolve() == path.resolve() for path in inputs):
        raise InputError(f"{out} is named twice. Choose another name for what is written.")
