"""Rare events with stated dynamics: the bounds at a start, and the process time.

python benchmarks/rare_events.py [STUDY ...]
"""

import sys
import tempfile
import time
from pathlib import Path

import imdpbridge

LINE = """
property = 'P=? [ F<=10 "outside" ]'
state.x = [-1, 1]
grid.cells = 20
starts.middle = { x = 0 }
system.model = { A = 0.5, covariance = 0.0196 }
"""
SPEED = "0.9 * x2 + 0.3 * max(-1, min(1, -0.6 * x1 - 0.5 * x2))"
CONTROLLED = f"""
property = 'P=? [ !(!"unsafe" U "target") ]'
outside = "absorbing"
state = {{ x1 = [-1.5, 1.5], x2 = [-1.5, 1.5] }}
grid.cells = [30, 30]
regions.target = {{ x1 = [-0.2, 0.2], x2 = [-0.2, 0.2] }}
regions.unsafe = "(x1 >= 1.4 & x2 >= 0) | (x1 <= -1.4 & x2 <= 0)"
starts.right = {{ x1 = [0.2, 0.25], x2 = [-0.1, 0.1] }}
[system.model]
next.x1 = "max(-1.5, min(1.5, x1 + 0.1 * ({SPEED})))"
next.x2 = "max(-1.5, min(1.5, {SPEED}))"
noise.x1 = {{ distribution = "triang", c = 0.5, loc = -0.01, scale = 0.02 }}
noise.x2 = {{ distribution = "triang", c = 0.5, loc = -0.005, scale = 0.01 }}
"""
GROWTH = """
property = 'P=? [ F<=1000 x>=1717.25 ]'
constants.tau = 0.001
state.x = [0, 1718]
grid.cells = 2000
starts.one = { x = 1 }
[system.model]
next.x = "(1 + 1.5 * tau) * x"
noise.x = { distribution = "norm", scale = "sqrt(tau) * x" }
"""

if __name__ == "__main__":
    room = imdpbridge.example("rare-room").read_text()
    studies = {"line": LINE, "rare-room": room, "controlled": CONTROLLED, "growth": GROWTH}
    with tempfile.TemporaryDirectory() as folder:
        for name in sys.argv[1:] or studies:
            (path := Path(folder) / f"{name}.toml").write_text(studies[name])
            began, start = time.process_time(), next(iter(imdpbridge.run(path).starts.values()))
            print(f"| {name} | [{start['lower']:.5g}, {start['upper']:.5g}] | {time.process_time() - began:.1f} |")
