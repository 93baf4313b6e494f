"""Width against time on `car-parking`: the flat model through Storm, the flat model bundled, and sharpening.

It also draws that, and the README's picture, into docs/.
"""

import sys
from pathlib import Path

import numpy as np
from common import in_new_process, report, timed
from matplotlib.figure import Figure

import imdpbridge

DOCS = Path(__file__).resolve().parent.parent / "docs"
STUDY = imdpbridge.Study.load(imdpbridge.example("car-parking"))
ROUTES = {
    "flat, Storm": ({"checker": "storm", "sharpen": False}, (20, 30, 40)),
    "flat, bundled": ({"checker": "bundled", "sharpen": False}, (20, 30, 40, 60)),
    "sharpened": ({"checker": "bundled"}, (20, 40, 200)),
}


def on_grid(cells, **options):
    return imdpbridge.run(STUDY.updated(grid={"cells": cells}), **options)


def width_against_time():
    figure = Figure(figsize=(5.2, 3.6), layout="constrained")
    panel = figure.subplots()
    print("| Route | Cells | Mean width | Seconds |\n|---|---|---|---|")
    for route, (options, sides) in ROUTES.items():
        on_grid(5, **options)
        points = []
        for cells in sides:
            seconds, result = timed(lambda cells=cells, options=options: on_grid(cells, **options), 1)
            points.append((seconds, result.width["mean"]))
            panel.annotate(f" {cells}", points[-1], fontsize=8, va="bottom")
            print(f"| {route} | {cells} x {cells} | {result.width['mean']:.2g} | {seconds:.2g} |", flush=True)
        panel.loglog(*np.transpose(points), "o-", label=route)
    panel.set(xlabel="seconds", ylabel="mean width", title="car-parking, by cells along each axis")
    panel.legend(frameon=False)
    figure.savefig(DOCS / "width-against-time.png", dpi=110)


def main():
    width_against_time()
    report("200 x 200 cells: mean width", on_grid(200).width["mean"], at_most=0.01)
    report("200 x 200 cells: peak memory, GB", in_new_process(__file__, "200")[1] / 1e9, at_most=2)
    result = on_grid(20)
    widths = np.ptp(result.at(np.random.default_rng(0).uniform(-10, 10, (100_000, 2))), axis=0)
    report("20 x 20 cells: mean width at random points", widths[widths > 0].mean(), at_most=0.005)
    report("20 x 20 cells: share of those points with a width above 0.005", (widths[widths > 0] > 0.005).mean())
    imdpbridge.run(STUDY, method="npe").figure().savefig(DOCS / "car-parking.png", dpi=90)


if __name__ == "__main__":
    on_grid(int(sys.argv[1])) if sys.argv[1:] else main()
