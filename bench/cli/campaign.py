"""`campaign` and `rescore`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bench.cli.common import (
    BENCH_HELP,
    JsonFlag,
    NotesOption,
    OperatorOption,
    SampleIdOption,
    ignore_signals,
    print_json,
    print_table,
    say,
)
from bench.cli.replay import CalibrationOption, options_by_diagnoser

if TYPE_CHECKING:
    from bench import CampaignResult

Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")]
Workers = Annotated[int | None, typer.Option(min=1, help="Processes. Left out: one for each core.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler.")]
Diagnosers = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME", help="A diagnoser, or file.py:Class. Repeat it to compare."),
]


Options = Annotated[
    list[str] | None,
    typer.Option(metavar="KEY=VALUE", help="For every --diagnoser; NAME.KEY=VALUE is for one."),
]


def _with_options(
    names: list[str] | None, settings: list[str] | None, calibrations: list[Path] | None
) -> list[dict[str, object]]:
    if not (names or settings or calibrations):
        return []
    chosen = options_by_diagnoser(names or [], settings or [], calibrations or [])
    return [{"name": name, **options} for name, options in chosen.items()]


def campaign(
    campaign: Annotated[Path, typer.Argument(help="A campaign file.")],
    bench: Annotated[str, typer.Option(help=BENCH_HELP)],
    out: Out,
    workers: Workers = None,
    scheduler: Scheduler = None,
    diagnoser: Diagnosers = None,
    option: Options = None,
    calibration: CalibrationOption = None,
    force: Annotated[
        bool, typer.Option("--force", help="Discard the runs of a changed definition.")
    ] = False,
    json: JsonFlag = False,
    operator: OperatorOption = None,
    sample_id: SampleIdOption = None,
    notes: NotesOption = None,
) -> None:
    """Run and score many faults. The same command again does only what is missing.

    \b
    Example: packbench campaign examples/campaign.toml --bench virtual-2p6s --out results
    """
    from bench import load_bench
    from bench.campaigns.definition import Campaign
    from bench.campaigns.run import CampaignRunner
    from recordings import InputError

    diagnosers = _with_options(diagnoser, option, calibration)
    loaded = Campaign.load(campaign)
    loaded = loaded.with_provenance(operator=operator, sample_id=sample_id, notes=notes)
    with _progress() as progress:
        runner = CampaignRunner(loaded, load_bench(bench), out, diagnosers)
        result, ending = runner.run(workers, scheduler, force, progress)
    if isinstance(ending, InputError):
        raise ending
    _conclude(result, out, json)


def rescore(
    recordings: Annotated[Path, typer.Argument(help="A campaign's folder, or any with .h5 files.")],
    out: Out,
    diagnoser: Diagnosers = None,
    option: Options = None,
    calibration: CalibrationOption = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    json: JsonFlag = False,
) -> None:
    """Replay a folder of recordings through other diagnosers, and report as a campaign does.

    \b
    Example: packbench rescore results --diagnoser mine.py:Mine --diagnoser pcc --out compared
    """
    import bench

    with _progress() as progress:
        result = bench.rescore(
            recordings,
            out,
            diagnosers=_with_options(diagnoser, option, calibration),
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    _conclude(result, out, json)


@contextmanager
def _progress() -> Iterator[Callable[[int, int], None]]:
    import signal

    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    console = Console(stderr=True)
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    task = bar.add_task("Runs")

    def show(done: int, total: int) -> None:
        if console.is_terminal:
            bar.start()
            bar.update(task, completed=done, total=total)
        elif done == total or done % 50 == 0:
            say(f"{done} of {total} runs")

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    try:
        yield show
    except KeyboardInterrupt as interrupt:
        say(f"{interrupt} Stopped. The same command again does the rest.".strip())
        raise typer.Exit(1) from None
    finally:
        if console.is_terminal:
            bar.stop()


def _conclude(result: "CampaignResult", out: Path, json: bool) -> None:
    from bench.campaigns.report import summary_table
    from recordings import FAULT_KINDS

    ignore_signals()
    summary = result.to_json()
    if json:
        print_json(summary)
    else:
        table = summary_table(result.summaries())
        title = "{runs} runs ({skipped} done before, {failed} failed)".format(**summary)
        # A column for each diagnoser, so that it fits a terminal.
        names, *rows = zip(table.headings, *table.rows, strict=True)
        print_table(title, ["", *map(str, names[1:])], rows)
        for search in result.searches:
            print(
                f"{search.diagnoser} finds a {search.kind} at {search.location} down to "
                f"{search.found_size} {FAULT_KINDS[search.kind].unit}, not {search.missed_size}."
            )
    if failed := next((row for row in result.rows if row.failed), None):
        say(f"The first run that failed, {failed.run}: {failed.reason}")
    for check in result.checks():
        if not check.passed:
            what, wanted, measured = check.in_words()
            say(f"Threshold missed, {check.name}. {what} should be {wanted}: {measured}.")
    if unmet := result.unmet_expectations():
        say(f"Expectations not met: {len(unmet):,}. The first: {unmet[0]}.")
    if result.stopped:
        say(f"{result.stopped} The same command again does the rest.")
    say(f"Open {out / 'report.html'} for the plots.")
    raise typer.Exit(0 if result.passed else 1)
