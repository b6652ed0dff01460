"""`packbench profile`."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated

import typer

from bench.cli.common import ForceFlag, say


def profile(
    name: Annotated[
        str,
        typer.Argument(
            help="wltp, wltc-1, wltc-2, wltc-3a, wltc-3b, udds, us06, hwfet, nedc, fuds, dst, "
            "or your own table of speed, current or power."
        ),
    ],
    out: Annotated[Path, typer.Option(help="The CSV file to write.")],
    speed_table: Annotated[
        bool, typer.Option("--speed-table", help="Write the cycle's official speeds instead.")
    ] = False,
    peak_a: Annotated[
        float | None, typer.Option(help="The largest discharge current. A cycle's default is 1 A.")
    ] = None,
    force: ForceFlag = False,
) -> None:
    """Write a drive cycle as a table of current or speed.

    \b
    Example: packbench profile fuds --peak-a 12.8 --out fuds.csv
    """
    import profiles
    from recordings import InputError
    from recordings.output import TEXT, check_suffix

    check_suffix(out, TEXT, "profile writes CSV. End --out in .csv.")
    try:
        columns = profiles.speed_table(name) if speed_table else _load_columns(name, peak_a)
    except profiles.ProfileError as error:
        raise InputError(str(error)) from None
    rows = [",".join(f"{x:.10g}" for x in row) for row in zip(*columns.values(), strict=True)]
    text = "\n".join([",".join(columns), *rows, ""])
    if out.exists() and not force and out.read_bytes() != text.encode():
        raise InputError(f"{out} exists. Choose another name, or overwrite it with --force.")
    out.parent.mkdir(parents=True, exist_ok=True)
    out.write_bytes(text.encode())
    say(f"Wrote {len(rows)} rows to {out}")


def _load_columns(name: str, peak_a: float | None) -> Mapping[str, Iterable[float]]:
    """A row a second where that loses nothing, and otherwise a row for each change of load."""
    import numpy as np

    from bench.planning.profile_tables import load_profile
    from profiles import Vehicle

    load = load_profile(name, Vehicle(), Path())
    quantity = load.quantity
    if peak_a is not None or load.unscaled:
        load, quantity = load.scaled(1.0 if peak_a is None else peak_a), "current_a"
    times = np.unique(load.time_s)
    if load.duration_s <= 86_400 and not (times % 1).any():
        times = np.arange(load.duration_s)
    return {"time_s": times, quantity: load.at(times)}
