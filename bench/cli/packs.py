"""The options that say which pack a file is of, which `replay` and `calibrate` share."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bench.cli.common import say

if TYPE_CHECKING:
    from recordings import Layout
    from recordings.streams import Stream

BenchOption = Annotated[
    str | None,
    typer.Option(
        help="A bench file or built-in bench, for the layout and the cell. Opens no port."
    ),
]
SensingOption = Annotated[
    str | None, typer.Option(metavar="cell|crossover", help="What each voltage sensor spans.")
]
ParallelOption = Annotated[int | None, typer.Option(min=1, help="Cells in each module.")]
CellOption = Annotated[
    str | None, typer.Option(metavar="NAME|FILE", help="nca-3200, inr18650-25r, or a file.")
]
MappingOption = Annotated[
    Path | None, typer.Option(help="A TOML file that says which column is which.")
]


class PackOptions:
    """Opens files as the options describe them. Any other option overrides the bench."""

    def __init__(
        self,
        bench: str | None,
        sensing: str | None,
        parallel: int | None,
        cell: str | None,
        mapping: Path | None,
        dbc: Path | None,
    ) -> None:
        from diagnosis import load_cell

        if sensing not in (None, "cell", "crossover"):
            raise typer.BadParameter("give cell or crossover", param_hint="--sensing")
        self._given: dict[str, Any] = {"sensing": sensing, "parallel": parallel}
        self._mapping, self._dbc = mapping, dbc
        self.cell = None if cell is None else load_cell(cell)
        """The one that replaces a recording's own."""
        self.layout: Layout | None = None
        self._bench_cell = None
        if bench is not None:
            from bench.config.bench import load_bench

            loaded = load_bench(bench)
            self.layout, self._bench_cell = loaded.pack.layout, load_cell(loaded.cell_source())

    @contextmanager
    def open(self, *paths: Path, infer: bool) -> Iterator["Stream"]:
        """Open files that follow one another, and say what was assumed about them."""
        from diagnosis.layouts import with_layout
        from recordings.reading import stream

        given = {key: value for key, value in self._given.items() if value is not None}
        with stream(*paths, mapping=self._mapping, dbc=self._dbc, **given) as read:
            run = with_layout(read, self.layout and replace(self.layout, **given), infer=infer)
            if self._bench_cell and run.recording.cell is None:
                cell = self._bench_cell.to_dict()
                run = run._replace(recording=replace(run.recording, cell=cell))
            for note in run.recording.notes:
                say(f"{run.recording.path}: {note}")
            yield run
