"""Short runs on the virtual benches."""

from dataclasses import replace

import bench

WLTP = {"profile": "wltp", "peak_a": 15, "duration_s": 120}


def fault(kind, location, size, start_s=60, **more):
    return {"kind": kind, "location": location, "start_s": start_s, **more} | (
        {} if size is None else {"size": size}
    )


def run(*faults, steps=(WLTP,), base="virtual-2s3p", pack=None, simulation=None, **experiment):
    rig = {"base": base, "pack": pack or {}, "simulation": simulation or {}}
    return bench.run({"step": list(steps), "fault": list(faults), **experiment}, rig)


def altered(recording, **signals):
    return replace(recording, signals=replace(recording.signals, **signals))


def named(verdict):
    return set(verdict.candidates) or {(verdict.kind, verdict.location)}
