"""What depends on the graph alone: where a probability is exactly 0 or 1, and strongly connected and end components."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from abstraction.imdp.model import IMDP
from abstraction.imdp.transitions import FULL_MASS_TOLERANCE
from abstraction.runtime.arrays import Floats, Ints, Mask, offsets_of, owners, ranges
from checkers.bundled import bellman_jit, graph_jit
from checkers.bundled.bellman import has_short_rows, sources_of
from checkers.problem import MAX, MIN, Direction, Problem
from checkers.settings import Deadline

# Listing what leads to each state takes about two sweeps. With few states, many more are quicker than compiling that.
_SWEEPS_BEFORE_SOURCES, _FEW_STATES = 2, 5000

# A fraction of a second between looks at the clock. A cyclic component counts as half its most sweeps.
_ENTRIES_BETWEEN_CHECKS, _WEIGHT_OF_A_CYCLE = 20_000_000, 100


def choices_hitting(model: IMDP, inside: Mask, adversary: Direction) -> Mask:
    """The choices that give `inside` a positive mass, when the adversary wants that or wants to prevent it."""
    hits = np.empty(model.choices, bool)
    graph_jit.mark_hitting(model._transitions, inside, adversary is MIN, hits)
    return hits


class Search:
    """Searches backwards through the states in `order`. With successors first, one sweep crosses what is acyclic."""

    def __init__(self, model: IMDP, order: Ints, deadline: Deadline | None = None) -> None:
        self.model, self.order, self.deadline = model, order, deadline or Deadline()

    @classmethod
    def among(cls, model: IMDP, states: Mask, deadline: Deadline | None = None) -> "Search":
        """With short rows it takes the states as they lie in memory. If that order is poor, their sources mend it."""
        order = np.flatnonzero(states)[::-1].copy() if has_short_rows(model) else Components.among(model, states).states
        return cls(model, order, deadline)

    @cached_property
    def _sources(self) -> tuple[Ints, Ints]:
        among = np.zeros(self.model.states, bool)
        among[self.order] = True
        return sources_of(self.model, among)

    def leading_to(self, states: Ints) -> Ints:
        found = np.empty(self.model.states + 1, np.int64)
        return found[: bellman_jit.leading_to(states, *self._sources, np.zeros(self.model.states, bool), found)]

    def attractor(
        self,
        seeds: Mask,
        through: Mask,
        direction: Direction,
        adversary: Direction,
        enabled: Mask | None = None,
        witness: Ints | None = None,
    ) -> Mask:
        """The states that reach `seeds` by way of `through` with positive probability."""
        model, attracted = self.model, seeds.copy()
        enabled = np.ones(model.choices, bool) if enabled is None else enabled
        witness = np.empty(model.states, np.int64) if witness is None else witness
        table, sides = model._transitions, (direction is MIN, adversary is MIN)
        waiting, swept, gains = int(np.count_nonzero(through & ~attracted)), 0, [np.inf, np.inf]
        while waiting:
            is_reversed = gains[1] > gains[0]  # Within a cycle, either way may suit better.
            gains[is_reversed] = count = graph_jit.attract(
                table, self.order, is_reversed, through, enabled, sides, attracted, attracted, witness
            )
            if not count:
                break
            self.deadline.check()
            swept, waiting = swept + waiting + len(self.order) // 8, waiting - count
            is_slow = swept > _SWEEPS_BEFORE_SOURCES * max(len(self.order), _FEW_STATES) or "_sources" in vars(self)
            if is_slow and has_short_rows(model):
                lists, is_closed = np.empty((2, model.states + 1), np.int32), attracted | ~through
                fresh = len(latest := np.flatnonzero(attracted & ~seeds))
                lists[0, :fresh], is_exact = latest, model._round_off_width is not None
                while fresh:
                    self.deadline.check()
                    fresh = graph_jit.attract_sources(
                        table, self._sources, fresh, lists, is_closed, enabled, sides, is_exact, attracted, witness
                    )
                break
        return attracted


@dataclass(frozen=True)
class Qualitative:
    """Where the value is above 0 (not Prob0), where it is 1 (Prob1), and optimal choices where it is 0 or 1.

    Where a strategy that minimises can keep it below 1, its choices do so.
    """

    positive: Mask
    certain: Mask
    choices: Ints


def is_unaided(model: IMDP, problem: Problem) -> bool:
    """Whether no choice is made in favour of the goal. Then a run that can stay away from it for ever does so."""
    has_no_choices, has_no_intervals = model.choices == model.states, model._round_off_width is not None
    return (problem.direction is MIN or has_no_choices) and (problem.adversary is MIN or has_no_intervals)


def qualitative_analysis(model: IMDP, problem: Problem, search: Search | None = None) -> Qualitative:
    attractor = (search or Search.among(model, problem.undecided)).attractor
    goal, undecided, direction, adversary = problem.goal, problem.undecided, problem.direction, problem.adversary
    choices = model._transitions.choice_offsets[:-1].copy()
    positive = reaching = attractor(goal, undecided, direction, adversary, witness=choices)
    if positive.all():
        return Qualitative(positive, positive, choices)
    while True:
        certain = ~attractor(
            ~reaching, undecided, direction.opposite, adversary.opposite, witness=None if direction is MAX else choices
        )
        if is_unaided(model, problem) or not (certain & undecided).any():
            return Qualitative(positive, certain, choices)
        safe = ~choices_hitting(model, ~certain, adversary.opposite)
        reaching = attractor(goal, undecided & certain, direction, adversary, safe, choices)
        if np.array_equal(reaching, certain):
            return Qualitative(positive, certain, choices)


def _within_steps(search: Search, problem: Problem, start: Mask, opposed: bool, positions: Ints | None) -> Mask:
    """The states from which, after the problem's steps, a run is in `start` with positive probability.

    A decided state counts if it is a goal. With `opposed` it counts if it is none, and both directions are reversed.
    """
    model, table, undecided, states = search.model, search.model._transitions, problem.undecided, search.order
    sides = tuple((way is MIN) != opposed for way in (problem.direction, problem.adversary))
    current, firsts, enabled = start, table.choice_offsets[:-1], np.ones(model.choices, bool)
    kept, witness = (problem.goal != opposed) & ~undecided, firsts.copy()
    for step in reversed(range(problem.steps or 0)):
        search.deadline.check()
        previous, current, kept = current, kept, kept.copy()
        graph_jit.attract(table, states, False, undecided, enabled, sides, previous, current, witness)
        changed = np.flatnonzero(previous != current)
        if positions is not None and sides[0]:
            np.copyto(
                positions[step if len(changed) else 0 : step + 1], witness - firsts, "unsafe", undecided & ~current
            )
        if not len(changed):
            break
        if has_short_rows(model):  # Only what leads to a change can change next.
            states, kept = search.leading_to(changed), current.copy()
            kept[states] = False
    return current


def stepped_back(
    model: IMDP, problem: Problem, positive: Mask, certain: Mask, deadline: Deadline, positions: Ints | None = None
) -> tuple[Mask, Mask]:
    """Both sets, the problem's steps earlier. Any `positions` get the choices that keep a value at 0 or at 1."""
    search = Search(model, np.flatnonzero(problem.undecided), deadline)
    positive = _within_steps(search, problem, positive, False, positions)
    return positive, ~_within_steps(search, problem, ~certain, True, positions)


def positive_and_certain(model: IMDP, problem: Problem, delay: int = 0) -> tuple[Mask, Mask]:
    """Where the probability is above 0, and where it is 1, after a run has kept to `stay` for a `delay`."""
    if problem.steps is None:
        qualitative = qualitative_analysis(model, problem)
        ends = qualitative.positive, qualitative.certain
    else:
        ends = stepped_back(model, problem, problem.goal, problem.goal, Deadline())
    return stepped_back(model, problem.waiting(delay), *ends, Deadline())


def can_stay_forever(model: IMDP, among: Mask, search: Search | None = None) -> Mask:
    """The states from which strategy and adversary together can keep a run among some states for ever."""
    return ~(search or Search.among(model, among)).attractor(~among, among, MIN, MIN)


class Components(NamedTuple):
    states: Ints
    offsets: Ints
    is_cyclic: Mask

    @classmethod
    def among(cls, model: IMDP, states: Mask) -> "Components":
        size = np.count_nonzero(states)
        found = cls(np.empty(size, np.int64), np.zeros(size + 1, np.int64), np.empty(size, bool))
        place = np.int32 if len(model._transitions.target_pool) < 2**31 else np.int64
        by_state = np.empty(len(states), np.int32), np.empty((len(states), 2), place)
        room = *by_state, np.empty((size, 4), place), np.empty(size, np.int32)
        count = graph_jit.components(model._transitions, states, room, *found)
        return cls(found.states, found.offsets[: count + 1], found.is_cyclic[:count])

    def within(self, model: IMDP, kept: Mask) -> "Components":
        """The components among some of the states. It takes a new search only if that cuts one of them."""
        is_kept = kept[self.states]
        counts = np.diff(np.append(0, np.cumsum(is_kept))[self.offsets])
        if ((counts > 0) & (counts < np.diff(self.offsets))).any():
            return Components.among(model, kept)
        return Components(self.states[is_kept], offsets_of(counts[counts > 0]), self.is_cyclic[counts > 0])

    def states_of(self, components: Ints) -> Ints:
        if len(components) == 1:
            return self.states[self.offsets[components[0]] : self.offsets[components[0] + 1]]
        return self.states[ranges(self.offsets[components], self.offsets[components + 1] - self.offsets[components])]

    def entries(self, model: IMDP, components: Ints) -> Ints:
        entries = model._transitions.entries_of(self.states_of(components))
        return np.add.reduceat(entries, offsets_of(self.offsets[components + 1] - self.offsets[components])[:-1])

    def stretches(self, model: IMDP, cyclic: Ints, entries: Ints) -> list[tuple[int, int]]:
        """Runs of components to work on between two looks at the clock. The `entries` are those of the `cyclic`."""
        count, work = len(self.is_cyclic), _WEIGHT_OF_A_CYCLE * np.cumsum(entries) // _ENTRIES_BETWEEN_CHECKS
        evenly = range(0, count, max(count * _ENTRIES_BETWEEN_CHECKS // model.entries, 1))
        cuts = {*evenly, *cyclic[np.diff(work, prepend=0) > 0].tolist(), *(cyclic[-1:] + 1).tolist(), count}
        return list(pairwise(sorted(cuts)))


@dataclass(frozen=True, kw_only=True)
class Rows:
    """Some choices, with the state that owns each and their entries."""

    sources: Ints
    offsets: Ints
    targets: Ints
    lower: Floats
    upper: Floats

    @classmethod
    def of(cls, model: IMDP, choices: Ints) -> "Rows":
        offsets, targets, lower, upper = model._transitions.rows(choices)
        return cls(sources=model._choice_states[choices], offsets=offsets, targets=targets, lower=lower, upper=upper)

    def sums(self, entries: Floats) -> Floats:
        return np.add.reduceat(entries, self.offsets[:-1])

    def usable(self) -> Mask:
        """The entries that some distribution gives a positive mass."""
        has_room = self.sums(self.lower) < 1 - FULL_MASS_TOLERANCE
        return (self.lower > 0) | ((self.upper > 0) & has_room[owners(self.offsets)])

    def staying(self, component: Ints) -> tuple[Mask, Mask]:
        """The rows that can keep all mass in their source's component, and the entries that lead within it."""
        of_source = component[self.sources]
        within = component[self.targets] == np.repeat(of_source, np.diff(self.offsets))
        outside_room = self.sums(self.upper * ~within)
        fits = (self.sums(self.upper * within) >= 1 - FULL_MASS_TOLERANCE) | (outside_room == 0)
        return (of_source >= 0) & (self.sums(self.lower * ~within) == 0) & fits, within


def maximal_components(rows: Rows, states: int, deadline: Deadline | None = None) -> Ints:
    """The maximal end component of each state under these rows, numbered from 0, or -1."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    row, usable = owners(rows.offsets), rows.usable()
    component = np.full(states, -1)
    component[rows.sources] = 0
    kept = -1
    while True:
        (deadline or Deadline()).check()
        stays, within = rows.staying(component)
        edges = usable & within & stays[row]
        if edges.sum() == kept:
            break
        kept = edges.sum()
        graph = csr_array((np.ones(kept, bool), (rows.sources[row[edges]], rows.targets[edges])), (states, states))
        labels = connected_components(graph, connection="strong")[1]
        component = np.full(states, -1)
        component[rows.sources[stays]] = labels[rows.sources[stays]]
    member = component >= 0
    component[member] = np.unique(component[member], return_inverse=True)[1]
    return component


def lifting_is_safe(model: IMDP, undecided: Mask, lift: float) -> bool:
    """Whether lower bounds below `lift` can be raised to it without changing an unbounded probability.

    They cannot if a run could stay for ever on a row that has one: lifted, that row would leak at last.
    """
    if model._least_lower >= lift:
        return True
    choices = np.flatnonzero(can_stay_forever(model, undecided)[model._choice_states])
    if not len(choices):
        return True
    rows = Rows.of(model, choices)
    stays, within = rows.staying(maximal_components(rows, model.states))
    return not ((rows.lower < lift) & ~within & stays[owners(rows.offsets)]).any()


def _first_best(values: Floats, offsets: Ints, direction: Direction) -> Ints:
    """The index of each group's first best item."""
    best = (np.maximum if direction is MAX else np.minimum).reduceat(values, offsets[:-1])
    positions = np.where(values == np.repeat(best, np.diff(offsets)), np.arange(len(values)), len(values))
    return np.minimum.reduceat(positions, offsets[:-1])


def _group_offsets(keys: Ints) -> Ints:
    return np.append(np.flatnonzero(np.diff(keys, prepend=-1)), len(keys))


@dataclass(frozen=True)
class Exits:
    """The best exit value of each member state's component, and the state's own best choice.

    That exit is the choice `by_choice`, or else a step straight to `to_state`, or else there is none (both -1).
    """

    values: Floats
    choices: Ints
    by_choice: Ints
    to_state: Ints


class Deflation:
    """No state in a set without goals is worth more than the best way out of the set.

    That holds for any such set, so a poor guess at the components costs time but never soundness.
    """

    def __init__(self, model: IMDP, component: Ints, direction: Direction, adversary: Direction, is_free: Mask) -> None:
        """A choice that costs something counts as a way out, at its own value."""
        self.direction = direction
        self._choices = np.flatnonzero(component[model._choice_states] >= 0)
        rows = Rows.of(model, self._choices)
        self._state_offsets = _group_offsets(rows.sources)
        stays, within = rows.staying(component)
        self._stays = stays & is_free[self._choices]
        # A maximising adversary that can stay is free to wait, and leak only to the best target. Any other stays.
        leaks = rows.usable() & ~within & self._stays[owners(rows.offsets)] & (adversary is MAX)
        self._leak_targets, leak_rows = rows.targets[leaks], owners(rows.offsets)[leaks]
        self._leak_offsets = _group_offsets(leak_rows)
        self._leaking = leak_rows[self._leak_offsets[:-1]]
        self._component = component[component >= 0]
        self._by_component = np.argsort(self._component, kind="stable")
        self._component_offsets = _group_offsets(self._component[self._by_component])

    def exits(self, values: Floats, choice_values: Floats, held: Ints | None = None) -> Exits:
        """The best ways out. With `held`, each member state takes that choice and not its best."""
        exit_values = np.where(self._stays, 0.0, choice_values[self._choices])
        to_state = np.full(len(exit_values), -1)
        if len(self._leaking):
            best = self._leak_targets[_first_best(values[self._leak_targets], self._leak_offsets, MAX)]
            to_state[self._leaking], exit_values[self._leaking] = best, values[best]
        best_exits = (
            _first_best(exit_values, self._state_offsets, self.direction)
            if held is None
            else np.searchsorted(self._choices, held)
        )
        grouped = best_exits[self._by_component]
        shared = grouped[_first_best(exit_values[grouped], self._component_offsets, MAX)][self._component]
        by_choice = np.where(self._stays[shared], -1, self._choices[shared])
        return Exits(exit_values[shared], self._choices[best_exits], by_choice, to_state[shared])
