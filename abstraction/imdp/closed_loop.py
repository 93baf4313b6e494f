"""The closed loop of an abstraction under a strategy: a model with one choice in each state."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from abstraction.imdp.model import IMDP, inner_states, stage_offsets, start_states
from abstraction.imdp.rewards import Reward
from abstraction.imdp.strategy import Strategy, numbered_actions
from abstraction.imdp.transitions import Transitions
from abstraction.runtime.arrays import Floats, Ints
from abstraction.runtime.errors import InputError
from abstraction.runtime.limits import require_memory
from abstraction.space.grid import Grid, with_edges
from abstraction.space.lattice import Lattice

_BYTES_PER_ENTRY = 80  # An entry, and the indices that gather it.


@dataclass(frozen=True)
class MealyMachine:
    """A strategy on a grid as a finite machine, whose *memory* is the step, or the state of its automaton, or nothing.

    Past the last step it goes on as in that step.
    """

    strategy: Strategy
    grid: Grid

    @classmethod
    def of(cls, strategy: Strategy, grid: Grid | None) -> "MealyMachine":
        own = strategy.grid
        if not (own and grid and own.axes == grid.axes and np.array_equal(own.domain, grid.domain)):
            raise InputError("The strategy is for another domain than the model has.")
        if not len(strategy.choices):
            raise InputError("The strategy covers no step, so it has no closed loop.")
        return cls(strategy, own)

    @property
    def memories(self) -> int:
        tracker = self.strategy._tracker
        return len(tracker.memory.table if tracker else self.strategy.choices)

    @property
    def edges(self) -> list[Floats]:
        """For each axis, the places between which it cannot tell points apart."""
        tracker = self.strategy._tracker
        return list(map(np.union1d, self.grid.edges, ((tracker and tracker.boxes) or self.grid).edges))

    def at(self, points: Floats) -> tuple[Ints, Ints]:
        """For each memory and point: the next memory, and the position of the action among the strategy's names."""
        tracker, cells, memories = self.strategy._tracker, self.grid.locate(points), np.arange(self.memories)[:, None]
        actions = numbered_actions(self.strategy)[1]
        if tracker is None:
            return np.minimum(memories + 1, len(memories) - 1) + 0 * cells, actions[:, cells]
        following = tracker.after(memories, tracker.boxes.locate(points) if tracker.boxes else cells)
        return following, actions[tracker.row(following), cells]


def _decisions(model: IMDP, machine: MealyMachine, points: Floats) -> tuple[Ints, Ints]:
    """For each memory and state: the next memory and the choice. A cell that has several of those leads anywhere."""
    grid, firsts = model.grid, model._transitions.choice_offsets[:-1]
    assert grid is not None
    following = np.repeat(np.arange(machine.memories)[:, None], model.states, axis=1)
    choices, acting = np.tile(firsts, (len(following), 1)), np.r_[: grid.size, inner_states(model)]
    following[:, acting], actions = machine.at(np.vstack([grid.centres, points]))
    names = numbered_actions(machine.strategy)[0]
    if not {names[at] for at in np.unique(actions)} <= set(model.actions_of(0)):
        raise InputError("The strategy has other actions than the model.")
    positions = {name: at for at, name in enumerate(model.actions_of(0))}
    choices[:, acting] += np.array([positions.get(name, 0) for name in names])[actions]
    boxes = Lattice(grid, with_edges(grid, list(map(np.union1d, grid.edges, machine.edges))), ())
    is_unsure = np.zeros(choices.shape, bool)
    for own, later, action in zip(is_unsure, *machine.at(boxes.boxes.centres), strict=True):
        by_box = later * len(names) + action
        own[: grid.size] = boxes.by_cell(np.minimum, by_box) < boxes.by_cell(np.maximum, by_box)
    if is_unsure.any() and not model.unknown.any():
        raise InputError("The strategy tells the points of a cell apart, and this model cannot.")
    return following, np.where(is_unsure, firsts[model.unknown.argmax()], choices)


def closed_loop(model: IMDP, strategy: Strategy, points: Floats | None = None) -> IMDP:
    """The model under a strategy. Its cells and starts are those of the first step, with no memory of earlier ones.

    The strategy must treat all of each inner state as it does that one of the `points`.
    """
    machine, table, inner = MealyMachine.of(strategy, model.grid), model._transitions, inner_states(model)
    grid, numbers = model.grid, np.arange(model.states)
    assert grid is not None
    if points is None and len(model._supports):
        raise InputError("This staged model was not built for the strategy, whose action may change within a hat.")
    following, choices = _decisions(model, machine, np.empty((0, len(grid.axes))) if points is None else points)
    # Beyond the domain the memory no longer matters.
    remembers = (numbers < grid.size) | (numbers >= inner.start)

    def rows(memories: Ints, states: Ints) -> tuple[Ints, Ints, Floats]:
        """Their offsets, their targets among all pairs of a memory and a state, and their bounds."""
        offsets, targets, lower, upper = table.rows(choices[memories, states])
        later = np.repeat(following[memories, states], np.diff(offsets)) * remembers[targets]
        return offsets, later * model.states + targets, lower + 1j * upper

    is_reached, is_new = np.zeros((2, *choices.shape), bool)
    is_new[0, np.concatenate([numbers[: inner.start], *start_states(model).values()])] = True
    is_new[:, : grid.size] = True  # The state `unknown` may stand for any of these.
    while is_new.any():
        is_reached |= is_new
        is_new.flat[rows(*np.nonzero(is_new))[1]] = True
        is_new &= ~is_reached
    memories, states = np.nonzero(is_reached)
    stages = np.searchsorted(stage_offsets(model), states, "right")
    order = np.argsort(stages, kind="stable")
    memories, states, own = memories[order], states[order], int(np.count_nonzero(stages == 1))
    taken, renumbered = choices[memories, states], np.zeros(choices.shape, np.int32)
    renumbered[memories, states] = np.arange(len(states))
    what = f"The closed loop of a strategy with {machine.memories} steps or memories"
    require_memory(_BYTES_PER_ENTRY * int(np.diff(table.entry_offsets)[taken].sum()), what, "Use fewer cells.")
    offsets, targets, bounds = rows(memories, states)
    matrix = csr_array((bounds, renumbered.ravel()[targets], offsets), (len(states),) * 2)
    matrix.sort_indices()
    supports = np.vstack([np.repeat(numbers[: inner.start, None], 2, axis=1), model._supports])
    rewards = {}
    for name, reward in model._rewards.items():
        # A cell that leads anywhere may also take any action.
        by_choice = np.where(
            model._choice_states[taken] == states,
            reward.by_choice[:, taken],
            [[reward.by_choice.min()], [reward.by_choice.max()]],
        )
        rewards[name] = Reward(reward.by_state[:, states], by_choice, reward.beyond)
    return replace(
        model,
        _transitions=Transitions.from_sparse(
            np.arange(len(states) + 1), offsets, matrix.indices, matrix.data.real, matrix.data.imag
        ),
        _choice_actions=model._choice_actions[taken],
        labels={name: mask[states] for name, mask in model.labels.items()},
        cut={name: mask[states] for name, mask in model.cut.items()},
        initial=model.initial[states],
        unknown=model.unknown[states],
        _later_stages=tuple(np.searchsorted(stages[order], np.arange(2, model.stages + 1)).tolist()),
        _supports=supports[states[inner.start : own]],
        _starts={name: renumbered[0, some] for name, some in start_states(model).items()},
        _rewards=rewards,
    )
