"""Staged models: their size and width, and their building beside Storm's check of them."""

import logging

import numpy as np
from common import report, timed

import imdpbridge

ROWS = [("car-parking", 100), ("car-parking", 200), ("bimodal", 40), ("bimodal", 120), ("van-der-pol", 200)]


def built(name, side, method="model"):
    study = imdpbridge.Study.load(imdpbridge.example(name))
    return imdpbridge.build(study.updated(grid={"cells": side}, abstraction={"form": "staged"}), method=method)


def checked(model, checker):
    return imdpbridge.check(model, model.properties[0], checker=checker)


def width(model, bounds):
    """Over the cells that the regions do not settle."""
    widths = (bounds.upper - bounds.lower)[: model.grid.size]
    return widths[widths > 0].mean()


def table():
    print(
        "| Study | Cells | Entries | Mean width | Build, s | Storm, both ends, s | Storm's distance |\n"
        + "|---" * 7
        + "|"
    )
    for name, side in ROWS:
        seconds, model = timed(lambda name=name, side=side: built(name, side), 2)
        ours, (storms_seconds, theirs) = (
            checked(model, "bundled"),
            timed(lambda model=model: checked(model, "storm"), 1),
        )
        distance = np.abs([ours.lower - theirs.lower, ours.upper - theirs.upper]).max()
        about = f"{name} | {side} x {side} | {model.entries:,} | {width(model, ours):.3f}"
        print(f"| {about} | {seconds:.2g} | {storms_seconds:.3g} | {distance:.0g} |", flush=True)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    table()
    small, large = built("car-parking", 100), built("car-parking", 320)
    report(
        f"Entries for {large.grid.size / small.grid.size:.3g} times the cells",
        large.entries / small.entries,
        at_most=35,
    )
    fitted = built("car-parking", 100, method="npe")
    report(f"npe on 100 x 100, with {fitted.entries:,} entries: mean width", width(fitted, checked(fitted, "bundled")))
