"""Neural controllers and learned dynamics of the field. It needs the extra `dev`.

python benchmarks/networks.py [enclosures] [failure] [refuted] [dynamics]

All but the last read the controllers of Žikelić et al. (AAAI 2023) from ../shared/reference/controllers, or from the
folder in IMDPBRIDGE_CONTROLLERS, and are skipped without them.
"""

import json
import logging
import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import in_new_process, report

import imdpbridge
from abstraction.expressions.onnx_file import read_network
from abstraction.expressions.tree import Variable, range_over
from abstraction.runtime.parallel import Workers

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "tests"))
from onnx_models import dense, runtime  # noqa: E402

CONTROLLERS = Path(os.environ.get("IMDPBRIDGE_CONTROLLERS", ROOT.parent / "shared" / "reference" / "controllers"))
# The mean is clipped to the square of that `size`, and the domain has room for the noise beyond it.
PLANTS = {
    "lds": {"v": "0.9 * x2 + 0.3 * u", "dt": 0.1, "size": 1.5, "noise": (0.01, 0.005), "start": ([0.2, 0.25], 0.1)},
    "pend": {
        "v": "max(-5, min(5, 0.9 * x2 + 0.75 * sin(x1) + 8 * u))",
        "dt": 0.05,
        "size": 0.7,
        "noise": (0.02, 0.01),
        "start": ([0, 0.3], 0.3),
    },
}


def controller(name, folder):
    stored = np.load(CONTROLLERS / f"{name}.npz")
    return dense(folder / f"{name}.onnx", [(stored[f"W{at}"], stored[f"b{at}"]) for at in range(3)])


def closed_loop(name, folder, asked):
    """The keys of a study of reach-avoid, with the whole initial set as its two starts."""
    v, dt, size, noise, ((near, far), height) = PLANTS[name.partition("_")[0]].values()
    return {
        "property": asked,
        "networks": {"policy": str(controller(name, folder))},
        "definitions": {"u": "max(-1, min(1, policy(x1, x2)))", "v": v},
        "state": {axis: [-size - 0.05, size + 0.05] for axis in ("x1", "x2")},
        "grid": {"width": 0.05},
        "regions": {
            "target": {"x1": [-0.2, 0.2], "x2": [-0.2, 0.2]},
            "unsafe": [{"x1": [size - 0.1, size], "x2": [0, size]}, {"x1": [-size, 0.1 - size], "x2": [-size, 0]}],
        },
        "starts": {
            "right": {"x1": [near, far], "x2": [-height, height]},
            "left": {"x1": [-far, -near], "x2": [-height, height]},
        },
        "system": {
            "model": {
                "next": {"x1": f"max(-{size}, min({size}, x1 + {dt} * v))", "x2": f"max(-{size}, min({size}, v))"},
                "noise": {
                    axis: {"distribution": "triang", "c": 0.5, "loc": -reach, "scale": 2 * reach}
                    for axis, reach in zip(("x1", "x2"), noise, strict=True)
                },
            }
        },
    }


def enclosures(folder):
    path, side = controller("lds_100", folder), np.linspace(-1.5, 1.5, 601)
    output = read_network(path).output(0, [Variable("x1"), Variable("x2")])
    lows = np.stack(np.meshgrid(side[:-1], side[:-1]), axis=-1).reshape(-1, 2)
    with Workers.opened(None, None, None):
        range_over(output, ("x1", "x2"), lows[:1], lows[:1])
        start = time.process_time()
        least, most = range_over(output, ("x1", "x2"), lows, lows + 0.005)
    report("lds_100: CPU seconds to enclose the network over 360,000 boxes", time.process_time() - start)
    values = np.array([runtime(path)(lows + offset)[:, 0] for offset in ([0, 0], [0, 0.005], [0.005, 0], 0.005)])
    report(
        "lds_100: mean width, over that of the values at the corners", (most - least).mean() / np.ptp(values, 0).mean()
    )
    report("lds_100: values of onnxruntime outside", ((values < least) | (values > most)).sum(), at_most=0)


IN_NEW_PROCESS = """
import json, pathlib, sys, imdpbridge
file = pathlib.Path(sys.argv[1])
result = imdpbridge.run(imdpbridge.Study(**json.loads(file.read_text())))
file.write_text(json.dumps(max(start["upper"] for start in result.starts.values())))
"""


def upper_bound(keys, folder):
    """The greatest upper bound at the starts, the seconds, and the peak of memory in GB."""
    (file := folder / "study.json").write_text(json.dumps(keys))
    seconds, peak = in_new_process("-c", IN_NEW_PROCESS, file)
    return json.loads(file.read_text()), seconds, peak / 1e9


def failure(folder):
    for name in ("lds_100", "pend_100"):
        upper, seconds, memory = upper_bound(closed_loop(name, folder, 'P=? [ !"target" W "unsafe" ]'), folder)
        report(f"{name}: upper bound on failure from the initial set", upper, at_most=1e-8)
        report(f"{name}: seconds", seconds, at_most=60)
        report(f"{name}: GB", memory, at_most=2)


def refuted(folder):
    keys = closed_loop("lds_20", folder, 'P=? [ !"unsafe" U "target" ]')
    upper, seconds, _ = upper_bound(keys | {"starts": {"corner": {"x1": -0.25, "x2": -0.1}}}, folder)
    report("lds_20: upper bound on success from (-0.25, -0.1)", upper, at_most=0.01)
    report("lds_20: seconds", seconds)


def dynamics(folder):
    """Adams, Lahijanian and Laurenti (arXiv 2203.05903) give no weights, so the networks are fitted here."""
    from skl2onnx import to_onnx
    from sklearn.neural_network import MLPRegressor

    x1, x2 = (states := np.random.default_rng(0).uniform(-2, 2, (3000, 2)).astype(np.float32)).T
    moves = {
        "east": (0.5 + 0.2 * np.sin(x2), 0.4 * np.cos(x1)),
        "west": (-0.5 + 0.2 * np.sin(x2), 0.4 * np.cos(x1)),
        "north": (0.4 * np.cos(x2), 0.5 + 0.2 * np.sin(x1)),
        "south": (0.4 * np.cos(x2), -0.5 + 0.2 * np.sin(x1)),
    }
    for name, move in moves.items():
        fit = MLPRegressor(hidden_layer_sizes=(20, 20, 20), learning_rate_init=0.005, random_state=0)
        fit.fit(states, states + np.column_stack(move))
        (folder / f"{name}.onnx").write_bytes(to_onnx(fit, states[:1]).SerializeToString())
    study = imdpbridge.Study(
        property=['Pmax=? [ F "goal" ]', 'Pmax=? [ F<=3 "goal" ]'],
        outside="absorbing",
        networks={name: folder / f"{name}.onnx" for name in moves},
        state={"x1": [-2, 2], "x2": [-2, 2]},
        grid={"width": 0.125},
        regions={"goal": {"x1": [-0.75, 0.75], "x2": [-0.75, 0.75]}},
        starts={f"{a} {b}": {"x1": a, "x2": b} for a in (-1.9, 0, 1.9) for b in (-1.9, 0, 1.9) if a or b},
        system={
            "model": {
                "next": {f"x{at + 1}": {name: f"{name}(x1, x2)[{at}]" for name in moves} for at in range(2)},
                "covariance": 0.15**2 * np.eye(2),
            }
        },
    )
    result = imdpbridge.run(study)
    for part in (result, *result.further):
        widths = [start["upper"] - start["lower"] for start in part.starts.values()]
        report(f"switched dynamics, {part.property}: greatest width at 8 starts", max(widths), at_most=0.02)
    report("switched dynamics: seconds", result.timings["total"])


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    parts = {part.__name__: part for part in (enclosures, failure, refuted, dynamics)}
    with tempfile.TemporaryDirectory() as scratch:
        for wanted in sys.argv[1:] or parts:
            if wanted == "dynamics" or CONTROLLERS.is_dir():
                parts[wanted](Path(scratch))
            else:
                print(f"{wanted}: skipped, since {CONTROLLERS} is missing.")
