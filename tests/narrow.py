"""Random studies whose domain is too narrow for their system, with values from simulating it on all of its space."""

from dataclasses import dataclass

import numpy as np

from imdpbridge import Study, run

RUNS, LONG = 20_000, 60
REWARDS = {
    "1 + x^2": lambda x: 1 + x**2,
    "x": lambda x: x,
    "min(x * x, 3)": lambda x: np.minimum(x * x, 3),
    "cos(2 * x)": lambda x: np.cos(2 * x),
    "x > 1.2 ? 2 : 0": lambda x: 2.0 * (x > 1.2),
}


@dataclass
class Plant:
    """Its columns are x, then y if it has two continuous axes, and last a mode m if it has one."""

    matrix: np.ndarray
    shift: np.ndarray
    scales: np.ndarray
    law: str
    switch_at: float | None
    pushes: list

    @classmethod
    def drawn(cls, rng):
        size = rng.integers(1, 3)
        return cls(
            (np.eye(size) * rng.uniform(0.2, 0.8) + rng.uniform(-0.15, 0.15, (size, size))).round(2),
            rng.uniform(-0.3, 0.3, size).round(2),
            rng.uniform(0.25, 0.7, size).round(2),
            rng.choice(["norm", "norm", "laplace"]),
            round(rng.uniform(-0.5, 0.5), 2) if rng.random() < 0.25 else None,
            [-0.3, 0.3] if rng.random() < 0.4 else [],
        )

    @property
    def axes(self):
        return ["x", "y"][: len(self.shift)]

    def keys(self):
        state, means = dict.fromkeys(self.axes, (-1, 1)), {}
        for axis, row, shift in zip(self.axes, self.matrix, self.shift, strict=True):
            means[axis] = " + ".join(
                [*(f"({a}) * {name}" for a, name in zip(row, self.axes, strict=True)), f"({shift})"]
            )
        means["x"] += " + u" * bool(self.pushes)
        if self.switch_at is not None:
            state["m"], means["m"] = {"values": [0, 1]}, f"x > {self.switch_at} ? 1 : 0"
            means["x"] += " - 0.3 * m"
        noise = {axis: {"distribution": self.law, "scale": s} for axis, s in zip(self.axes, self.scales, strict=True)}
        inputs = {"inputs": {"u": self.pushes}} if self.pushes else {}
        return {"state": state, "system": {"model": {"next": means, "noise": noise}, **inputs}}

    def paths(self, start, steps, strategy, rng):
        """Shape (steps + 1, runs, columns). Beyond the domain the controller sees the nearest point within it."""
        size, paths, control = len(self.axes), [np.tile(start, (RUNS, 1))], strategy and strategy.start()
        draw = rng.standard_normal if self.law == "norm" else lambda shape: rng.laplace(size=shape)
        for _ in range(steps):
            now, following = paths[-1], paths[-1].copy()
            following[:, :size] = now[:, :size] @ self.matrix.T + self.shift + self.scales * draw((RUNS, size))
            if self.pushes:
                following[:, 0] += control(now.clip(-1, 1))[:, 0] if control else rng.choice(self.pushes, RUNS)
            if self.switch_at is not None:
                following[:, 0] -= 0.3 * now[:, -1]
                following[:, -1] = now[:, 0] > self.switch_at
            paths.append(following)
        return np.array(paths)


def condition(plant, rng, depth=0):
    """Its text, and whether it holds at some points."""
    at, size = rng.integers(len(plant.axes)), len(plant.axes)
    axis, level, kind = plant.axes[at], round(rng.uniform(-1.4, 1.4), 2), rng.integers(4 if depth else 7)
    if kind == 0 and plant.switch_at is not None:
        return "m=1", lambda points: points[..., -1] == 1
    if kind <= 1:
        return f"{axis}>={level}", lambda points: points[..., at] >= level
    if kind == 2:
        return f"{axis}<{level}", lambda points: points[..., at] < level
    if kind == 3:
        return f"({axis} - ({level}))^2 <= 0.5", lambda points: (points[..., at] - level) ** 2 <= 0.5
    if kind == 4:
        text = " + ".join(f"{name}^2" for name in plant.axes) + f" <= {abs(level) + 0.1}"
        return text, lambda points: (points[..., :size] ** 2).sum(axis=-1) <= abs(level) + 0.1
    (left, first), (right, second) = (condition(plant, rng, 1) for _ in range(2))
    if kind == 5:
        return f"{left} & {right}", lambda points: first(points) & second(points)
    return f"{left} | !({right})", lambda points: first(points) | ~second(points)


def atom(plant, regions, rng):
    """A condition as it stands in a property: in brackets, as a region, as a box, or the label of the outside."""
    (text, holds), name, kind = condition(plant, rng), f"r{len(regions)}", rng.integers(8)
    if kind == 0:
        return '!"outside"', lambda points: (np.abs(points[..., : len(plant.axes)]) <= 1).all(axis=-1)
    if kind == 1:
        low = round(rng.uniform(-1.3, 0.6), 2)
        regions[name] = {"x": (low, low + 0.9)}
        return f'"{name}"', lambda points: (low <= points[..., 0]) & (points[..., 0] < low + 0.9)
    if kind <= 3:
        regions[name] = text
        return f'"{name}"', holds
    return f"({text})", holds


def until(stay, goal):
    return (goal & np.logical_and.accumulate(np.vstack([np.ones_like(stay[:1]), stay[:-1]]))).any(axis=0)


def question(plant, rng):
    """The keys of a property, the steps that decide it, and the value of each of some paths."""
    regions, k, direction = {}, int(rng.integers(1, 7)), rng.choice(["max", "min", ""]) if plant.pushes else ""
    (a, first), (b, second) = (atom(plant, regions, rng) for _ in range(2))
    cost = rng.choice(list(REWARDS))
    operator, path, steps, value = [
        ("P", f"X {a}", 1, lambda paths: first(paths[1])),
        ("P", f"F<={k} {a}", k, lambda paths: first(paths).any(axis=0)),
        ("P", f"G<={k} {a}", k, lambda paths: first(paths).all(axis=0)),
        ("P", f"{a} U<={k} {b}", k, lambda paths: until(first(paths), second(paths))),
        ("P", f"F={k} {a}", k, lambda paths: first(paths[k])),
        ("P", f"F<={k} ({a} & (X {b}))", k + 1, lambda paths: (first(paths[:-1]) & second(paths[1:])).any(axis=0)),
        ("P", f"G<={k} ({a} => (X {b}))", k + 1, lambda paths: (~first(paths[:-1]) | second(paths[1:])).all(axis=0)),
        (
            "P",
            f"x<0.3 & {a} U x>0.6",
            LONG,
            lambda paths: until((paths[..., 0] < 0.3) & first(paths), paths[..., 0] > 0.6),
        ),
        ("R", f"C<={k}", k, lambda paths: REWARDS[cost](paths[:-1, :, 0]).sum(axis=0)),
        ("R", f"I={k}", k, lambda paths: REWARDS[cost](paths[k, :, 0])),
    ][rng.integers(10)]
    return (
        {"property": f"{operator}{direction}=? [ {path} ]", "regions": regions, "rewards": {"cost": cost}},
        steps,
        value,
    )


def trial(seed):
    """The study's keys, its bounds at a random start, and an interval of five standard errors from simulation."""
    rng = np.random.default_rng([34, seed])
    plant = Plant.drawn(rng)
    asked, steps, value = question(plant, rng)
    start = [*rng.uniform(-1, 1, len(plant.axes)), *[float(rng.integers(2))] * (plant.switch_at is not None)]
    options = {
        "budget": 0.05,
        "start_runs": 0,
        "sharpen": bool(rng.random() < 0.7),
        "form": rng.choice(["auto", "staged"]),
    }
    keys = {**plant.keys(), **asked, "grid": {"cells": 8 if len(plant.axes) > 1 else 20}, "abstraction": options}
    result = run(Study(**keys), workers=1)
    values = value(plant.paths(start, steps, result.strategy, rng)).astype(float)
    margin = 5 * np.sqrt((values.var() + 5 / RUNS) / RUNS)
    assert result.guarantee == "sound"
    return keys, np.ravel(result.at([start])), values.mean() + np.array([-margin, margin])
