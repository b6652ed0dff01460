"""`packbench structure`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bench.cli.common import JsonFlag, for_each_file, print_json, print_table, say

if TYPE_CHECKING:
    from bench.structure import Study


def structure(
    models: Annotated[
        list[Path],
        typer.Argument(
            metavar="MODEL...",
            help="A JSON file of equations, a bench file, a virtual bench, or a built-in model at "
            "any size: module-2s3p, resistive-2s3p, mmc-3-IV, pack-2p6s-crossover.",
        ),
    ],
    all_msos: Annotated[bool, typer.Option("--all-msos", help="Count every MSO set.")] = False,
    smallest: Annotated[
        bool, typer.Option("--smallest", help="The size of each fault's smallest MSO set.")
    ] = False,
    state: Annotated[
        str | None, typer.Option(help="The switch state: AOA-BBB, IIB, or S1=1,S2=0.")
    ] = None,
    active: Annotated[
        bool, typer.Option("--active", help="Allow a free choice among the legal switch states.")
    ] = False,
    fault: Annotated[
        str | None, typer.Option(help="List this fault's smallest sets, and the state each needs.")
    ] = None,
    count: Annotated[int, typer.Option(min=1, max=1000, help="How many, with --fault.")] = 3,
    greedy: Annotated[
        bool, typer.Option("--greedy", help="With --fault, use the published greedy search.")
    ] = False,
    sensors: Annotated[
        bool, typer.Option("--sensors", help="Rank the sensors that could be added.")
    ] = False,
    limit: Annotated[
        int | None, typer.Option(min=1, help="Stop --all-msos past this many. [default: 1000000]")
    ] = None,
    report: Annotated[Path | None, typer.Option(help="Write the plots to this HTML file.")] = None,
    json: JsonFlag = False,
) -> None:
    """Say which faults a model's sensors can detect and tell apart.

    \b
    Example: packbench structure virtual-2s3p --sensors --report structure.html
    """
    from bench.structure import Study

    if active and (state or all_msos):
        raise typer.BadParameter("--state and --all-msos are for one state. Leave out --active.")
    if greedy and not fault:
        raise typer.BadParameter("--greedy needs a fault. Add --fault NAME.")
    if report and report.suffix.lower() not in (".html", ".htm"):
        raise typer.BadParameter("--report writes a web page. End its name in .html.")
    studies = []

    def analyse(source: Path) -> None:
        study = Study(source, state, active)
        found = study.summary()
        if all_msos:
            found["mso_count"] = study.mso_count(limit)
        if smallest:
            found["smallest_mso"] = study.smallest_sizes()
        if fault:
            found["sets"] = study.sets_for(fault, count, "greedy" if greedy else "exact")
        if sensors:
            found["sensors"] = study.sensors_to_add()
        if json:
            print_json(found)
        else:
            _print(found)
        if report:
            studies.append(study)

    try:
        for_each_file(models, analyse)
    finally:
        if report and studies:
            _write(report, studies)


def _write(report: Path, studies: list[Study]) -> None:
    from bench.reports.structure import write_structure_report

    write_structure_report(report, studies)
    say(f"Wrote {report}")


def _print(found: dict[str, Any]) -> None:
    merged = found["indistinguishable"]
    alone = found["faults"] - len(found["undetectable"]) - sum(map(len, merged))
    print(found["file"] + (f", in {found['state']}" if found["state"] else ""))
    print(f"  {found['equations']} equations, redundancy {found['redundancy']}")
    print(f"  {alone} of {found['faults']} faults can be isolated uniquely")
    print(f"  undetectable: {', '.join(found['undetectable']) or 'none'}")
    for group in merged:
        print(f"  indistinguishable: {', '.join(group)}")
    if "mso_count" in found:
        print(f"  {found['mso_count']:,} MSO sets")
    if "smallest_mso" in found:
        by_size: dict[int, list[str]] = {}
        for fault, size in found["smallest_mso"].items():
            by_size.setdefault(size, []).append(fault)
        rows = [(size, ", ".join(faults)) for size, faults in sorted(by_size.items())]
        print_table("Smallest MSO sets", ["equations", "faults"], rows)
    if found.get("sets"):
        sets = [(len(s["equations"]), s["state"], ", ".join(s["equations"])) for s in found["sets"]]
        print_table("The fault's smallest sets", ["size", "state", "equations"], sets)
    elif "sets" in found:
        print("  no set responds to that fault")
    if found.get("sensors"):
        gains = [
            (gain["unknown"], gain["detected"], gain["classes"], ", ".join(gain["isolated"]))
            for gain in found["sensors"]
        ]
        headings = ["measure", "more detected", "more classes", "newly isolated"]
        print_table("Sensors to add, best first", headings, gains)
    elif "sensors" in found:
        print("  no one further sensor would help")
