"""The interval Markov decision process."""

from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from abstraction.facts import Guarantee
from abstraction.imdp.rewards import TIME, Reward
from abstraction.imdp.transitions import Transitions
from abstraction.imdp.valuations import Valuations
from abstraction.runtime.arrays import Column, Floats, Ints, Mask, offsets_of, owners
from abstraction.runtime.errors import InputError, suggest
from abstraction.space.grid import Grid, touched_by
from abstraction.space.modes import Inputs
from abstraction.space.regions import Regions

OUTSIDE = "outside"
UNKNOWN = "unknown"
BETWEEN = "between"
DEADLOCK = "deadlock"
_OF_THE_ROWS = "_round_off_width", "_relative_width", "_least_lower", "_longest_row"


def _as_mask(states: ArrayLike, count: int, what: str) -> Mask:
    given = np.asarray(states)
    if given.dtype == bool and given.shape == (count,):
        return given
    indices = given.size == 0 or (given.dtype.kind in "iu" and given.min() >= 0 and given.max() < count)
    if given.ndim != 1 or not indices:
        raise InputError(f"{what} must be a list of states below {count}, or a mask of that length.")
    mask = np.zeros(count, dtype=bool)
    mask[given.astype(np.int64)] = True
    return mask


@dataclass(frozen=True, eq=False, repr=False)
class IMDP:
    """An interval Markov decision process. Make one with `from_dense`, `from_rows`, `build` or `load_model`.

    Cut and unknown states count against a property in its lower bound, and for it in its upper.

    Attributes:
        actions: The names of all actions.
        labels: For each name, the states where it surely holds: a mask of shape (states,).
        initial: The initial states, as a mask.
        unknown: The states in which nothing is known about the run, as a mask.
        cut: For each name, the states where it holds in part, as a mask.
        grid: The `Grid` whose cells are the first states, or None.
        regions: The boxes of each region, by name, shape (boxes, axes, 2).
        properties: The study's formulas, kept for exports.
    """

    _transitions: Transitions
    # For each choice, the position of its action in `actions`.
    _choice_actions: Ints
    actions: tuple[str, ...]
    labels: Mapping[str, Mask]
    initial: Mask
    unknown: Mask
    cut: Mapping[str, Mask] = field(default_factory=dict)
    grid: Grid | None = None
    regions: Regions = field(default_factory=dict)
    properties: tuple[str, ...] = ()
    # Those whose levels are its actions, and the variables of the file that it was read from.
    _inputs: Inputs | None = None
    _valuations: Valuations = field(default_factory=Valuations)
    _later_stages: tuple[int, ...] = ()
    # The first stage may end with inner states, which stand for parts of cells: from a first cell to a last.
    _supports: Ints = field(default_factory=lambda: np.empty((0, 2), np.int64))
    _guarantee: Guarantee | None = None
    _rewards: Mapping[str, Reward] = field(default_factory=dict)
    _open_exits: tuple[int, ...] | None = None
    _stored_names: Mapping[str, Mapping[str, str]] | None = None
    _starts: Mapping[str, Ints] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._transitions.validate()
        if self.grid is not None and self.states <= self.grid.size:
            raise InputError(f"A grid of {self.grid.size} cells does not fit a model of {self.states} states.")

    @classmethod
    def from_rows(
        cls,
        rows: Sequence[Mapping[str, Mapping[int, tuple[float, float]]]],
        labels: Mapping[str, ArrayLike] | None = None,
    ) -> "IMDP":
        """Make a model from its rows.

        Args:
            rows: `rows[state][action][target]` is a pair (lower, upper).
            labels: For each name, a list of states or a mask of shape (states,).
        """
        choices = [row for state in rows for row in state.values()]
        try:
            targets = np.array([target for row in choices for target in row], dtype=np.int64)
            pairs = np.array([pair for row in choices for pair in row.values()], dtype=np.float64)
            lower, upper = pairs.reshape(len(targets), 2).T
        except (TypeError, ValueError):
            raise InputError("A row must map target states to pairs (lower, upper).") from None
        offsets = offsets_of([len(state) for state in rows]), offsets_of([len(row) for row in choices])
        table = Transitions.from_sparse(*offsets, targets, lower, upper)
        return model_from(table, [action for state in rows for action in state], labels)

    @classmethod
    def from_dense(
        cls,
        lower: ArrayLike,
        upper: ArrayLike,
        labels: Mapping[str, ArrayLike] | None = None,
        actions: Sequence[str] | None = None,
    ) -> "IMDP":
        """Make a model from two arrays.

        Args:
            lower: Lower bounds, shape (states, actions, states), or (states, states) for a chain.
            upper: Upper bounds, in the same shape.
            labels: For each name, a list of states or a mask of shape (states,).
            actions: The names of the actions. By default, "a0", "a1", ...
        """
        low, high = np.array(lower, dtype=np.float64), np.array(upper, dtype=np.float64)
        if low.shape != high.shape or low.ndim not in (2, 3) or low.shape[0] != low.shape[-1] or not low.size:
            raise InputError(f"Bounds need one shape (states, actions, states), not {low.shape} and {high.shape}.")
        states, count = len(low), low.shape[1] if low.ndim == 3 else 1
        names = [f"a{number}" for number in range(count)] if actions is None else list(actions)
        if len(names) != count:
            raise InputError(f"The bounds have {count} actions, and {len(names)} are named.")
        offsets = np.arange(states + 1) * count, np.arange(states * count + 1) * states
        table = Transitions.pack(*offsets, np.empty(0, dtype=np.int32), low.ravel(), high.ravel())
        return model_from(table, names * states, labels)

    @property
    def states(self) -> int:
        """The number of states."""
        return len(self._transitions.choice_offsets) - 1

    @property
    def choices(self) -> int:
        """The number of choices, over all states."""
        return len(self._choice_actions)

    @property
    def entries(self) -> int:
        """The number of intervals, over all choices."""
        return len(self._transitions.lower)

    @property
    def stages(self) -> int:
        """How many transitions make one step of the system: 1, unless the model is staged."""
        return 1 + len(self._later_stages)

    @property
    def guarantee(self) -> str | None:
        """What its own values are worth on the real system: "sound", "confidence", "asymptotic" or "estimate".

        None if it stands for no system, or if its grid file records no guarantee for it.
        """
        return self._guarantee.kind.value if self._guarantee else None

    @property
    def rewards(self) -> tuple[str, ...]:
        """The names of its rewards. One that its file does not name is called by its position, from "1"."""
        return tuple(self._rewards)

    def with_reward(self, name: str, states: ArrayLike = 0.0, choices: ArrayLike = 0.0) -> "IMDP":
        """The same model with one more reward. A step earns that of its state and that of its choice.

        Args:
            name: Its name, as in `R{"name"}`.
            states: One number, or shape (states,).
            choices: One number, or shape (choices,), with the choices of each state in turn.
        """
        try:
            given = ((states, self.states), (choices, self.choices))
            reward = Reward.exact(*(np.broadcast_to(np.array(values, np.float64), count) for values, count in given))
        except (TypeError, ValueError):
            reward = Reward.unknown(1, 1)
        if not (reward.is_known and name and isinstance(name, str)):
            raise InputError(
                f"A reward needs a name, and finite numbers for {self.states} states and {self.choices} choices."
            )
        return with_rewards(self, {**self._rewards, name: reward})

    @cached_property
    def _choice_states(self) -> Ints:
        return owners(self._transitions.choice_offsets)

    @cached_property
    def _round_off_width(self) -> float | None:
        """The greatest total width of a row if that is only round-off, and None if the model has real intervals."""
        return self._transitions.round_off_width()

    @cached_property
    def _relative_width(self) -> float:
        """The greatest width of an entry as a part of its lower bound, if the widths are only round-off."""
        return float((self._transitions.upper / self._transitions.lower).max()) - 1 if self._round_off_width else 0.0

    @cached_property
    def _least_lower(self) -> float:
        return float(self._transitions.lower.min())

    @cached_property
    def _longest_row(self) -> int:
        return int(np.diff(self._transitions.entry_offsets).max())

    def actions_of(self, state: int) -> list[str]:
        """The action of each choice of a state. A choice with no action has the name "".

        Args:
            state: Its number.
        """
        if not 0 <= state < self.states:
            raise InputError(f"State {state} is not among the {self.states} states.")
        first, last = self._transitions.choice_offsets[state : state + 2]
        return [self.actions[action] for action in self._choice_actions[first:last]]

    def row(self, state: int, choice: int | str = 0) -> tuple[Floats, Floats]:
        """The intervals of one choice.

        Args:
            state: The number of the state.
            choice: The position of the choice within the state, or its action.

        Returns:
            The lower and the upper bound for every target, each of shape (states,).
        """
        names = self.actions_of(state)
        if isinstance(choice, str):
            if choice not in names:
                raise InputError(f"State {state} has no action {choice!r}. {suggest(choice, names)}")
            choice = names.index(choice)
        if not 0 <= choice < len(names):
            raise InputError(f"State {state} has no choice {choice}: it has {len(names)}.")
        targets, lower, upper = self._transitions.row(self._transitions.choice_offsets[state] + choice)
        dense = np.zeros((2, self.states))
        dense[:, targets] = lower, upper
        return dense[0], dense[1]

    def __repr__(self) -> str:
        stages = f", {self.stages} stages" if self._later_stages else ""
        return f"IMDP({self.states:,} states, {self.choices:,} choices, {self.entries:,} entries{stages})"


def model_from(
    table: Transitions,
    choice_names: Sequence[str],
    labels: Mapping[str, ArrayLike] | None,
    initial: ArrayLike | None = None,
) -> IMDP:
    """A model from rows as a user or a file gave them, with the action of each choice by name."""
    states = len(table.choice_offsets) - 1
    table.absorb_round_off()
    table = table.without_impossible_entries()
    index = {name: number for number, name in enumerate(dict.fromkeys(choice_names))}
    return IMDP(
        _transitions=table,
        _choice_actions=np.array([index[name] for name in choice_names], dtype=np.int32),
        actions=tuple(map(str, index)),
        labels={name: _as_mask(members, states, f"Label {name!r}") for name, members in (labels or {}).items()},
        initial=np.ones(states, dtype=bool) if initial is None else _as_mask(initial, states, "The initial states"),
        unknown=np.zeros(states, dtype=bool),
    )


def _copied(model: IMDP, **fields: object) -> IMDP:
    """A copy with those fields changed. Unlike `replace`, it does not validate every row again."""
    changed = copy(model)
    # Each check works on a copy, and would otherwise read all rows again for these.
    vars(changed).update({name: getattr(model, name) for name in _OF_THE_ROWS}, **fields)
    return changed


def by_choice(model: IMDP, by_state: Column) -> Column:
    """A new array, with each state's value for each of its choices."""
    if model.choices == model.states:
        return by_state.copy()
    return by_state.repeat(np.diff(model._transitions.choice_offsets))


def with_labels(model: IMDP, labels: Mapping[str, Mask], cut: Mapping[str, Mask]) -> IMDP:
    return _copied(model, labels=labels, cut=cut)


def with_rows_alone(model: IMDP, table: Transitions) -> IMDP:
    """The model with some of its rows, for the solver. Nothing else of it holds, and it is not validated."""
    changed = _copied(model, _transitions=table, _choice_actions=np.zeros(len(table.target_starts), np.int8), labels={})
    vars(changed).pop("_choice_states", None)
    return changed


def with_guarantee(model: IMDP, guarantee: Guarantee | None) -> IMDP:
    return _copied(model, _guarantee=guarantee)


def guarantee_withdrawn(model: IMDP, cause: str) -> IMDP:
    """The model with no more than an estimate's guarantee, for that `cause`."""
    guarantee = model._guarantee
    return with_guarantee(model, guarantee and guarantee.lost(f"{cause}, so the values may miss the truth"))


def with_rewards(model: IMDP, rewards: Mapping[str, Reward]) -> IMDP:
    return _copied(model, _rewards=rewards)


def reward_of(model: IMDP, name: str) -> Reward:
    """The reward of that name. `TIME` counts the steps of the system, until a run stops beyond its domain."""
    if name != TIME or name in model._rewards:
        return model._rewards[name]
    cells = model.grid.size if model.grid and not goes_on_outside(model) else own_states(model)
    counts, can_leave = np.arange(model.states) < cells, model.grid and OUTSIDE in model.labels and open_exits(model)
    counts[inner_states(model)] = True
    ends = [counts, counts] if goes_on_outside(model) else [counts & ~model.unknown, counts | model.unknown]
    return Reward(np.array(ends, np.float64), np.zeros((2, model.choices)), (1.0, 1.0) if can_leave else None)


def goes_on_outside(model: IMDP) -> bool:
    """Whether it is an abstraction in which a run that has left the domain goes on, in a way that is not known."""
    if model.grid is None:
        return False
    table, state = model._transitions, model.grid.size
    for _ in range(model.stages):
        state = table.row(table.choice_offsets[state])[0][0]
    return bool(model.unknown[state])


def open_exits(model: IMDP) -> tuple[int, ...]:
    """The exits of an abstraction that a step could land in, counted from `outside`. All, unless it is known."""
    return tuple(range(np.count_nonzero(model.labels[OUTSIDE]))) if model._open_exits is None else model._open_exits


def with_open_exits(model: IMDP, exits: Iterable[int]) -> IMDP:
    return _copied(model, _open_exits=tuple(map(int, exits)))


def start_states(model: IMDP) -> Mapping[str, Ints]:
    """The states of each start. Its bounds are the least lower and the greatest upper value among them."""
    return model._starts


def with_start_states(model: IMDP, states: Mapping[str, Ints]) -> IMDP:
    return _copied(model, _starts=states)


def with_starts(model: IMDP, boxes: Mapping[str, Floats]) -> IMDP:
    """The model in which each start has the cells that its box touches, unless it has states for it already."""
    assert model.grid is not None
    return with_start_states(
        model, {name: touched_by(model.grid, box) for name, box in boxes.items()} | {**model._starts}
    )


def stored_names(model: IMDP, kind: str) -> Mapping[str, str]:
    """The names that its "labels" or its "actions" have in the files that it came from."""
    return (model._stored_names or {}).get(kind, {})


def with_stored_names(model: IMDP, labels: Mapping[str, str], actions: Mapping[str, str]) -> IMDP:
    return _copied(model, _stored_names={"labels": labels, "actions": actions})


def with_rows(model: IMDP, transitions: Transitions, actions: Ints) -> IMDP:
    return replace(model, _transitions=transitions, _choice_actions=actions, _guarantee=None, _rewards={})


def stage_offsets(model: IMDP) -> list[int]:
    """The first state of each stage, and then the number of states. Each stage leads to the next, in a circle."""
    return [0, *model._later_stages, model.states]


def own_states(model: IMDP) -> int:
    """The number of states that are the system's. The rest lie between two of its steps."""
    return stage_offsets(model)[1]


def inner_states(model: IMDP) -> slice:
    """Those of the first stage that come after the cells, the exits and `unknown`."""
    return slice(own_states(model) - len(model._supports), own_states(model))


def corner_cells(grid: Grid, supports: Ints) -> Ints:
    """The cells at the corners of the box from each first cell to its last, shape (corners, boxes)."""
    along = (ends if (ends[0] != ends[1]).any() else ends[:1] for ends in np.unravel_index(supports.T, grid.shape))
    return np.array([np.ravel_multi_index(corner, grid.shape) for corner in product(*along)])


def over_supports(model: IMDP, combine: np.ufunc, by_cell: Column) -> Column:
    """A value for each inner state, combined from those of its cells."""
    return combine.reduce(by_cell[corner_cells(model.grid, model._supports)]) if model.grid else by_cell[:0]


def with_stages(model: IMDP, later: Sequence[int]) -> IMDP:
    """The model as a staged one. `later` has the first state of each stage but the first."""
    offsets, table = np.array([0, *later, model.states]), model._transitions
    fits = (np.diff(offsets) > 0).all() and (model.grid is None or model.grid.size < offsets[1])
    for stage in range(len(later) + 1) if fits and later else ():
        first, last = table.choice_offsets[offsets[stage : stage + 2]]
        starts, lengths = table.target_starts[first:last], np.diff(table.entry_offsets[first : last + 1])
        low, high = offsets[(stage + 1) % (len(later) + 1) :][:2]
        fits &= low <= table.target_pool[starts].min() and table.target_pool[starts + lengths - 1].max() < high
        fits &= stage == 0 or last - first == offsets[stage + 1] - offsets[stage]
    if not fits:
        raise InputError("its stages do not fit the model's transitions.")
    return replace(model, _later_stages=tuple(later))
