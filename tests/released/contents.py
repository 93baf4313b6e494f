"""What an object holds, as plain data, through the public interface alone. `record.py` stores a release's answers."""

import numpy as np

import imdpbridge

_SHARES = np.array([0.113, 0.371, 0.529, 0.787, 0.941])


def holds_all_of(new, old, tolerance=0.0):
    """Whether JSON has every key and value of older JSON."""
    if isinstance(old, dict):
        return all(key in new and holds_all_of(new[key], value, tolerance) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(holds_all_of(*pair, tolerance) for pair in zip(new, old, strict=True))
    return new == old or (isinstance(old, float) and abs(new - old) <= tolerance)


def inner_points(grid):
    """Points of the domain that lie on no edge of a cell or a box."""
    lows, highs = (np.array([edges[end] for edges in grid.edges]) for end in (0, -1))
    points = lows + (highs - lows) * np.column_stack([np.roll(_SHARES, axis) for axis in range(len(lows))])
    is_discrete = (grid.lows == grid.highs).all(axis=0)
    return np.where(is_discrete, grid.centres[np.arange(len(points)) % grid.size], points)


def _members(masks):
    return {name: np.flatnonzero(mask).tolist() for name, mask in masks.items()}


def _place(thing):
    return {
        "edges": {axis: edges.tolist() for axis, edges in zip(thing.grid.axes, thing.grid.edges, strict=True)},
        "regions": {name: boxes.astype(str).tolist() for name, boxes in thing.regions.items()},
    }


def of_model(model):
    """Each row is summed with weights that differ by target, which keeps the record short."""
    weights, actions = np.sqrt(np.arange(model.states) + 2), [model.actions_of(s) for s in range(model.states)]
    rows = [model.row(state, choice) for state, own in enumerate(actions) for choice in range(len(own))]
    return _place(model) | {
        "size": [model.states, model.choices, model.stages],
        "actions": actions,
        "rows": (np.array(rows) @ weights).tolist(),
        "labels": _members(model.labels),
        "cut": _members(model.cut),
        "unknown": np.flatnonzero(model.unknown).tolist(),
        "properties": list(model.properties),
    }


def of_strategy(strategy):
    if strategy.memories > 1:
        points, controller = inner_points(strategy.grid), strategy.start()
        followed = [controller(np.roll(points, step, axis=0)).tolist() for step in range(3)]
        return {"memories": strategy.memories, "choices": strategy.choices.tolist(), "followed": followed}
    steps = range(strategy.steps or 1)
    return {
        "steps": strategy.steps,
        "choices": strategy.choices.tolist(),
        "decided": np.flatnonzero(strategy.decided).tolist(),
        "actions": [strategy.actions(step).tolist() for step in steps],
        "control": [strategy.control(inner_points(strategy.grid), step).tolist() for step in steps],
    }


def of_result(result):
    """All that `result.json` lacks."""
    return _place(result) | {
        "at": np.array(result.at(inner_points(result.grid))).tolist(),
        "model": result.model and of_model(result.model),
        "strategy": result.strategy and of_strategy(result.strategy),
        "further": [of_result(other) for other in result.further],
    }


def checked(model):
    """The values of the model's own properties."""
    first = imdpbridge.check(model, model.properties, checker="bundled")
    return [[bounds.lower.tolist(), bounds.upper.tolist()] for bounds in (first, *first.further)]
