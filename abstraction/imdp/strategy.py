"""Strategies: stored, and used as controllers."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from abstraction.imdp.automaton import Automaton, Tracker
from abstraction.imdp.controller import LookupTable, write_controller
from abstraction.imdp.model import IMDP
from abstraction.imdp.partition import (
    Partition,
    describe_geometry,
    describe_inputs,
    has_modes,
    parse_geometry,
    parse_inputs,
    version_for,
)
from abstraction.runtime.arrays import Floats, Ints, Mask, Texts
from abstraction.runtime.errors import InputError
from abstraction.runtime.files import JsonObject, Outputs, PathLike, blaming, head_of, read_stored
from abstraction.runtime.limits import MAX_FILE_BYTES
from abstraction.space.edges import with_tops_wrapped
from abstraction.space.grid import Grid, points_on
from abstraction.space.modes import Inputs

_FORMAT = "imdpbridge-strategy"
# Version 3 may have a memory, or discrete axes. The oldest version that can hold a strategy is written.
_VERSION = 3
_TIE_TOLERANCE = 1e-4  # Below what a figure of the values could show.


@dataclass(frozen=True, eq=False, repr=False)
class Strategy:
    """A choice for each step and state, which can be used as a controller.

    One for LTL has a memory of the run so far. Follow it with `start()`, since the step and the state do not tell
    its action after the first.

    Attributes:
        choices: The position among the state's choices, shape (steps, states). A stationary strategy has one row, or
            one for each of its `memories`.
        stationary: Whether it is the same at every step.
        decided: The states where the property is settled, so that the choice is arbitrary: a mask of shape (states,).
        grid: The model's `Grid`, or None.
    """

    choices: Ints
    stationary: bool
    decided: Mask
    grid: Grid | None
    _names: tuple[str, ...]
    _actions: Ints
    _inputs: Inputs | None = None
    # If given, `_actions` goes by the model's choices, and these are the states' first. That spares a second table.
    _first_choices: Ints | None = None
    _tracker: Tracker | None = None
    _ties: Mask | None = None
    # The axes that wrap. Their high end is their low end, and has its action.
    _wraps: tuple[int, ...] = ()

    def _numbers(self, steps: int | slice) -> Ints:
        if self._first_choices is None:
            return self._actions[steps]
        return self._actions[self._first_choices + self.choices[steps]]

    @property
    def steps(self) -> int | None:
        """How many steps it covers, or None if it is stationary."""
        return None if self.stationary else len(self.choices)

    @property
    def memories(self) -> int:
        """How many states its memory has while the property is open: 1 if it needs none."""
        return len(self.choices) if self._tracker else 1

    def start(self) -> Callable[[ArrayLike], Any]:
        """A controller for one run, which keeps the step and the memory.

        Returns:
            A function to call with each state in turn, from the first: a point of shape (axes,), or if there is no
            grid the state's number. It gives the action, as calling the strategy does. To follow many runs side by
            side, give it shape (n, axes) or (n,) each time, and it gives what `control` does.
        """
        return _RunController(self)

    def _places(self, states: ArrayLike) -> tuple[Ints, Ints]:
        """The model's state for each point or number, and its position among the automaton's letters."""
        if self.grid is None:
            numbers = np.atleast_1d(states)
            if numbers.dtype.kind not in "iu" or not ((numbers >= 0) & (numbers < len(self.decided))).all():
                raise InputError(f"This strategy has no grid, and takes numbers of states below {len(self.decided)}.")
            return numbers, numbers
        states = points_on(self.grid, states, "The state")
        states = with_tops_wrapped(states, self.grid.domain, np.isin(np.arange(len(self.grid.axes)), self._wraps))
        cells = self.grid.locate(states)
        if (cells == self.grid.size).any():
            raise InputError(f"State {np.argmax(cells == self.grid.size)} of those given is outside the domain.")
        return cells, self._tracker.boxes.locate(states) if self._tracker and self._tracker.boxes else cells

    def _require_step(self, step: int) -> None:
        if step < 0 or (not self.stationary and step >= len(self.choices)):
            raise InputError(f"The strategy has no step {step}: it covers {len(self.choices)}, counted from 0.")
        if step and self._tracker:
            raise InputError("This strategy has a memory, so the step does not tell its action. Use start().")

    def _named(self, rows: Ints | int, states: Ints) -> Texts:
        if self._first_choices is None:
            return np.array(self._names)[self._actions[rows, states]]
        return np.array(self._names)[self._actions[self._first_choices[states] + self.choices[rows, states]]]

    def _as_inputs(self, names: Texts) -> Any:
        if self._inputs is None:
            return names
        distinct, places = np.unique(names, return_inverse=True)
        return np.reshape([self._inputs.of(name) for name in distinct], (-1, len(self._inputs.names)))[places]

    def actions(self, step: int = 0) -> Texts:
        """The action in each state of the model.

        Args:
            step: How many steps were taken so far. A stationary strategy ignores it.

        Returns:
            Names, shape (states,). A choice with no action has the name "".
        """
        self._require_step(step)
        states, rows = np.arange(len(self.decided)), np.full(len(self.decided), 0 if self.stationary else step)
        if tracker := self._tracker:
            places = tracker.boxes.locate(self.grid.centres) if self.grid and tracker.boxes else states
            rows[: len(places)] = tracker.row(tracker.after(0, places))
        return self._named(rows, states)

    def control(self, states: ArrayLike, step: int = 0) -> Any:
        """The action at each of many points.

        Args:
            states: Points of the domain, shape (n, axes).
            step: How many steps were taken so far. A stationary strategy ignores it.

        Returns:
            Names, shape (n,). If the study has inputs, their values, shape (n, inputs).
        """
        if self.grid is None:
            raise InputError("This strategy has no grid. Use actions(step), which goes by state.")
        self._require_step(step)
        (cells, places), tracker = self._places(states), self._tracker
        rows = tracker.row(tracker.after(0, places)) if tracker else 0 if self.stationary else step
        return self._as_inputs(self._named(rows, cells))

    def __call__(self, state: ArrayLike, step: int = 0) -> Any:
        """The action at one point: its name, or if the study has inputs, their values, shape (inputs,).

        Args:
            state: A point of the domain, shape (axes,).
            step: How many steps were taken so far. A stationary strategy ignores it.
        """
        actions = self.control(state, step)
        if len(actions) != 1:
            raise InputError(f"Expected one state and got {len(actions)}. control() takes many.")
        return str(actions[0]) if self._inputs is None else actions[0]

    def __repr__(self) -> str:
        kind = (
            f"{self.memories} memories" if self._tracker else "stationary" if self.stationary else f"{self.steps} steps"
        )
        return f"Strategy({kind}, {len(self.decided)} states)"

    def save(self, path: PathLike, *, force: bool = False) -> None:
        """Store it as JSON.

        Args:
            path: The file.
            force: Replace a file that imdpbridge did not write, or that has been changed since.
        """
        with strategy_outputs(Path(path), force).writing() as staging:
            staging.write_text(Path(path), json.dumps(stored_form(self)) + "\n")

    def export(self, path: PathLike, *, name: str | None = None, force: bool = False) -> None:
        """Write it as a controller for other programs.

        Args:
            path: The file: `.c` for one C99 file, or `.csv` for dtControl's table, with `NAME_config.json` beside it.
            name: The prefix of the names in C. By default, "imdpbridge".
            force: Replace files that imdpbridge did not write, or that have been changed since.
        """
        write_controller(_lookup_table(self), Path(path), name, force)

    @classmethod
    def load(cls, path: PathLike) -> "Strategy":
        """Read a stored strategy.

        Args:
            path: A file that `save` or a run wrote.
        """
        content = read_stored(Path(path), _FORMAT, _VERSION, MAX_FILE_BYTES)
        with blaming(path):
            grid, states = parse_geometry(content | {"regions": {}})[0], content["states"]
            choices, actions = (np.array(content[key], np.int32).reshape(-1, states) for key in ("choices", "actions"))
            names = tuple(map(str, content["names"]))
            fits = actions.shape == choices.shape and ((actions >= 0) & (actions < len(names))).all()
            if not fits or (grid and states <= grid.size):
                raise InputError("its actions do not fit its names or its grid.")
            ties = [np.isin(np.arange(states), row) for row in content.get("ties", ())]
            return cls(
                _ties=np.array(ties) if ties and len(ties) == len(choices) else None,
                _wraps=tuple(map(int, content.get("wraps", ()))),
                choices=choices,
                stationary=bool(content["stationary"]),
                decided=np.isin(np.arange(states if grid or len(actions) else 0), content["decided"]),
                grid=grid,
                _names=names,
                _actions=actions,
                _inputs=parse_inputs(content, names),
                _tracker=Tracker.parsed(content["memory"], grid, choices.shape) if "memory" in content else None,
            )


def _lookup_table(strategy: Strategy) -> LookupTable:
    if (grid := strategy.grid) is None:
        raise InputError("This strategy has no grid, so it is no controller for points. Its JSON goes by state.")
    if not len(strategy.choices):
        raise InputError("This strategy covers no step, so there is no action to export.")
    names, numbers = numbered_actions(strategy)
    numbers = numbers[:, : grid.size]
    # As a rule only the states after the cells have the action with no name.
    kept = np.union1d(np.flatnonzero([bool(name) for name in names]), numbers)
    if strategy._inputs and not all(names[at] for at in kept):
        raise InputError("This strategy has a cell with no inputs.")
    return LookupTable(
        grid=grid,
        wraps=np.isin(np.arange(len(grid.axes)), strategy._wraps),
        steps=strategy.steps,
        tracker=strategy._tracker,
        actions=np.searchsorted(kept, numbers),
        names=tuple(names[at] for at in kept),
        inputs=strategy._inputs,
    )


def strategy_outputs(path: Path, force: bool) -> Outputs:
    """The guard of a strategy's file."""
    return Outputs(
        path.parent, "strategy", lambda file: f'"format": "{_FORMAT}"'.encode() in head_of(file)[:100], force
    )


class _RunController:
    """A controller that follows a strategy through one run, or through many side by side."""

    def __init__(self, strategy: Strategy) -> None:
        self.strategy, self.step = strategy, 0
        self.memory: Ints | int = 0

    def __call__(self, state: ArrayLike) -> Any:
        strategy, tracker = self.strategy, self.strategy._tracker
        (cells, places), is_one = strategy._places(state), np.ndim(state) <= (strategy.grid is not None)
        if self.step and np.size(self.memory) not in (1, len(cells)):
            raise InputError(f"This controller follows {np.size(self.memory)} runs, and got {len(cells)} states.")
        if tracker:
            self.memory = tracker.after(self.memory, places)
        else:
            strategy._require_step(self.step)
        rows = tracker.row(self.memory) if tracker else 0 if strategy.stationary else self.step
        actions, self.step = strategy._as_inputs(strategy._named(rows, cells)), self.step + 1
        if is_one and len(actions) == 1:
            return str(actions[0]) if strategy._inputs is None else actions[0]
        return actions


def are_tied(best: Floats, second: Floats, is_relative: bool = False) -> Mask:
    """Whether the values of the two best actions are equal in each state, up to a share of the largest value.

    If their errors are relative, it is a share of the state's own value.
    """
    size = np.abs(best) if is_relative else np.abs(best).max(initial=0, where=np.isfinite(best))
    with np.errstate(invalid="ignore"):
        return np.abs(second - best) <= _TIE_TOLERANCE * size


def ties_of(strategy: Strategy) -> Mask:
    """Whether another action is known to be as good, for each step and state."""
    return np.zeros(strategy.choices.shape, bool) if strategy._ties is None else strategy._ties


def with_ties(strategy: Strategy, ties: Mask | None) -> Strategy:
    """The strategy with those `ties`, which may leave out the last states."""
    if ties is None or len(ties) != len(strategy.choices):
        return strategy
    return replace(strategy, _ties=np.pad(ties, ((0, 0), (0, len(strategy.decided) - ties.shape[1]))))


def with_wraps(strategy: Strategy, wraps: Mask) -> Strategy:
    return replace(strategy, _wraps=tuple(np.flatnonzero(wraps).tolist()))


def with_memory(strategy: Strategy, memory: Automaton, boxes: Grid | None) -> Strategy:
    """The strategy with an automaton, whose letters go by those `boxes`. It must have a row for each live state.

    With one live state it needs no memory, and an automaton that only counts gives a strategy that goes by step.
    """
    decided = strategy.decided & (not memory.entered[: memory.live].any())
    if memory.live == 1:
        return strategy
    if (rows := memory.by_step()) is None:
        return replace(strategy, decided=decided, _tracker=Tracker.of(memory, boxes))
    actions = strategy._actions if strategy._first_choices is not None else strategy._actions[rows]
    return replace(strategy, choices=strategy.choices[rows], stationary=False, decided=decided, _actions=actions)


def strategy_for(model: IMDP, choices: Ints, decided: Mask, stationary: bool) -> Strategy:
    return Strategy(
        choices=choices,
        stationary=stationary,
        decided=decided,
        grid=model.grid,
        _names=model.actions,
        _actions=model._choice_actions,
        _inputs=model._inputs,
        _first_choices=model._transitions.choice_offsets[: len(decided)],
    )


def strategy_by_cell(partition: Partition, states: int, choices: Ints, decided: Mask, stationary: bool) -> Strategy:
    """The strategy with those actions by step and cell. The states after the cells have one choice, with no action."""
    names, rest = partition.action_names, states - partition.grid.size
    return Strategy(
        choices=np.pad(choices, ((0, 0), (0, rest))),
        stationary=stationary,
        decided=np.pad(decided, (0, rest), constant_values=True),
        grid=partition.grid,
        _names=names,
        _actions=np.pad(choices, ((0, 0), (0, rest)), constant_values=names.index("")),
        _inputs=partition.inputs,
    )


def numbered_actions(strategy: Strategy) -> tuple[tuple[str, ...], Ints]:
    """The names of the actions, and for each step and state a position among them."""
    return strategy._names, strategy._numbers(slice(None))


def stored_form(strategy: Strategy) -> JsonObject:
    return {
        "format": _FORMAT,
        "version": _VERSION
        if strategy._tracker or has_modes(strategy.grid)
        else version_for(strategy.grid, len(strategy.decided), strategy._inputs),
        "stationary": strategy.stationary,
        "axes": describe_geometry(strategy.grid, {})["axes"],
        "names": strategy._names,
        **describe_inputs(strategy._inputs),
        **({"wraps": strategy._wraps} if strategy._wraps else {}),
        **({"memory": strategy._tracker.described()} if strategy._tracker else {}),
        "decided": np.flatnonzero(strategy.decided).tolist(),
        "states": len(strategy.decided),
        "actions": numbered_actions(strategy)[1].tolist(),
        "choices": strategy.choices.tolist(),
        **({} if strategy._ties is None else {"ties": [np.flatnonzero(row).tolist() for row in strategy._ties]}),
    }
