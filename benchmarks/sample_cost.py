"""Cost of a recorded sample.

Each framework records samples of 20 channels to a file, with no instrument and no wait. The cost is
the processor time of all threads for 3,000 samples, opening and closing included, and the best of
three turns. PyMeasure runs a procedure in its worker and writes CSV; QCoDeS adds results to its
SQLite database; bluesky runs `count` and writes its documents as JSON lines. packbench is in its
real-time mode, where each sample is with the system before the next is taken. The target is to cost
less than each of the three. The writer does the same job as they do here; the whole runner also
simulates a 20-cell pack, checks the limits, and records 20 temperatures besides.
"""

import json
import time
from collections.abc import Callable
from contextlib import redirect_stdout
from importlib.metadata import PackageNotFoundError, version
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import bench
from benchmarks import Skipped, table
from recordings import Layout
from recordings.writer import open_writer

_SAMPLES = 3000
_READING = {f"v{number:02d}": 3.7 + number / 997 for number in range(1, 21)}


def _writer(folder: Path) -> None:
    writer = open_writer(folder / "run.h5", Layout(20), {"time_s": None, "voltage_v": 20})
    for number in range(_SAMPLES):
        writer.append([number, *_READING.values()])
    writer.close("complete")


def _runner(folder: Path) -> None:
    experiment = {"step": [{"current_a": -1, "duration_s": _SAMPLES}]}
    pack = {"base": "virtual-2p6s", "pack": {"series": 20, "sensing": "cell"}}
    bench.run(experiment, pack, folder / "run.h5", speed=1e9)  # paced, so journalled by the row


def _pymeasure(folder: Path) -> None:
    from pymeasure.experiment import Procedure, Results, Worker

    class Scan(Procedure):
        DATA_COLUMNS = ["time_s", *_READING]  # noqa: RUF012

        def execute(self) -> None:
            for number in range(_SAMPLES):
                self.emit("results", {"time_s": number, **_READING})

    worker = Worker(Results(Scan(), str(folder / "run.csv")))
    worker.start()
    worker.join(timeout=600)


def _qcodes(folder: Path) -> None:
    from qcodes.dataset import Measurement, connect, new_experiment

    database = connect(folder / "run.db")
    measurement = Measurement(new_experiment("cost", "pack", conn=database))
    measurement.register_custom_parameter("time_s")
    for name in _READING:
        measurement.register_custom_parameter(name, setpoints=["time_s"])
    with redirect_stdout(StringIO()), measurement.run() as saver:
        for number in range(_SAMPLES):
            saver.add_result(("time_s", number), *_READING.items())
    database.close()


class _Detector:
    name = "logger"
    parent = None

    def read(self) -> dict[str, Any]:
        now = time.time()
        return {name: {"value": value, "timestamp": now} for name, value in _READING.items()}

    def describe(self) -> dict[str, Any]:
        return {name: {"source": name, "dtype": "number", "shape": []} for name in _READING}


def _bluesky(folder: Path) -> None:
    from bluesky import RunEngine
    from bluesky.plans import count

    with (folder / "run.jsonl").open("w", encoding="utf-8") as file:
        plan = count([_Detector()], _SAMPLES)
        RunEngine()(plan, lambda *document: print(json.dumps(document), file=file))


def _cost_ms(record: Callable[[Path], None]) -> float:
    with TemporaryDirectory() as folder:
        start = time.process_time()
        record(Path(folder))
        return (time.process_time() - start) / _SAMPLES * 1e3


def measure() -> str:
    peers = {"PyMeasure": _pymeasure, "QCoDeS": _qcodes, "bluesky": _bluesky}
    recorders = {"packbench, writer": _writer, "packbench, whole runner": _runner}
    try:
        recorders |= {f"{name} {version(name)}": record for name, record in peers.items()}
    except PackageNotFoundError:
        raise Skipped("needs the peers: pip install -e .[peers]") from None
    turns = [[_cost_ms(record) for record in recorders.values()] for _ in range(3)]
    costs = [min(column) for column in zip(*turns, strict=True)]
    return table(
        ["Recorder", "ms a sample", "Times our writer", "Times our runner"],
        [
            [name, f"{cost:.3f}", f"{cost / costs[0]:.1f}", f"{cost / costs[1]:.1f}"]
            for name, cost in zip(recorders, costs, strict=True)
        ],
    )
