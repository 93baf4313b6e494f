"""Staged models: the widths that Storm itself gets at the starts, and their building beside its check."""

import logging
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from common import report

import imdpbridge
from abstraction.imdp.model import start_states

# The study, the method, the entries, and the widths to reach and to aim at.
ROWS = [
    ("car-parking", "model", 1e7, 0.025, 0.005),
    ("bimodal", "model", 6e6, 0.01, 0.002),
    ("car-parking", "npe", 1e7, 0.2, 0.1),
    ("car-parking", "additive", 1e7, 0.82, 0.1),
]


def processor_time():
    """Storm runs in a process of its own."""
    return time.process_time() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def measured(name, method, entries):
    """A line of the table, the widest start, the ratio of the two times, and the peak memory of building in GB."""
    logging.disable(logging.WARNING)
    study = imdpbridge.Study.load(imdpbridge.example(name)).updated(abstraction={"form": "staged", "entries": entries})
    start, model = processor_time(), imdpbridge.build(study, method=method, workers=1)
    built, peak = processor_time(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    theirs = imdpbridge.check(model, model.properties[0], checker="storm", timeout=3600)
    building, checking = built - start, processor_time() - built
    ours = imdpbridge.check(model, model.properties[0], checker="bundled")
    ends = [(theirs.lower[own].min(), theirs.upper[own].max()) for own in start_states(model).values()]
    width, distance = np.ptp(ends, axis=1).max(), np.abs([ours.lower - theirs.lower, ours.upper - theirs.upper]).max()
    bounds = "; ".join(f"[{lower:.4f}, {upper:.4f}]" for lower, upper in ends)
    figures = f"{bounds} | {width:.2g} | {building:.2g} | {peak:.2g} | {checking:.2g} | {distance:.0g}"
    return (
        f"| {name} | {method} | {model.guarantee} | {model.entries:,} | {figures} |",
        width,
        building / checking,
        peak,
    )


if __name__ == "__main__":
    titles = (
        "Study | Method | Guarantee | Entries | Storm's bounds | Width | Build, s | Build, GB | Storm, s | Distance"
    )
    print(f"| {titles} |\n{'|---' * 10}|")
    found = []
    for row in ROWS:
        with ProcessPoolExecutor(1) as fresh:
            found.append(fresh.submit(measured, *row[:3]).result())
        print(found[-1][0], flush=True)
    for (name, method, _, reach, aim), (_, width, ratio, peak) in zip(ROWS, found, strict=True):
        report(f"{name}, {method}: width at the starts, with an aim of {aim:g}", width, at_most=reach)
        report(f"{name}, {method}: building against Storm's check", ratio, at_most=1)
        report(f"{name}, {method}: peak memory of building, GB", peak, at_most=2)
