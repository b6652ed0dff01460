"""`demo`: the whole job, once."""

from pathlib import Path
from typing import Annotated

import typer

from bench.cli.common import ForceFlag, JsonFlag, print_json, say

_EXPERIMENT = Path(__file__).parents[1] / "templates" / "demo.toml"


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="For recording.h5 and report.html.")],
    force: ForceFlag = False,
    json: JsonFlag = False,
) -> None:
    """Inject two faults into an emulated rig, through the real drivers, and diagnose them.

    \b
    Example: packbench demo --out demo
    """
    from bench import run, write_report
    from bench.cli.replay import print_diagnosis
    from diagnosis import replay

    say("Playing 95 minutes of FUDS into an emulated 2P-6S rig, through the real drivers ...")
    recording = run(_EXPERIMENT, "virtual-2p6s", out / "recording.h5", force=force, over_wire=True)
    diagnosis = replay(recording, evidence=True)
    write_report(out / "report.html", recording, [diagnosis])
    if json:
        print_json(diagnosis.to_json())
    else:
        print_diagnosis(diagnosis)
    say(f"Open {out / 'report.html'} for the plots.")
