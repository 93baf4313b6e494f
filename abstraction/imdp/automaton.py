"""A deterministic automaton that reads the states of a run."""

from dataclasses import dataclass, replace
from functools import cached_property
from graphlib import TopologicalSorter
from typing import NamedTuple

import numpy as np

from abstraction.runtime.arrays import Ints, Mask
from abstraction.runtime.errors import InputError
from abstraction.runtime.files import JsonObject
from abstraction.space.grid import Grid
from abstraction.space.regions import joined_layers


class Reachability(NamedTuple):
    """The acceptance of a co-safe formula: a run is decided once it enters one of two sinks, which come last."""

    accepting: int
    rejecting: int


@dataclass(frozen=True)
class Parity:
    """A priority for each state. A run is accepted if the greatest that it sees infinitely often is even.

    The last two states are still sinks: one that accepts, with the priority 0, and one that rejects, with 1.
    """

    priorities: tuple[int, ...]

    @property
    def accepting(self) -> int:
        return len(self.priorities) - 2

    @property
    def rejecting(self) -> int:
        return len(self.priorities) - 1


@dataclass(frozen=True, eq=False)
class Automaton:
    """A deterministic automaton that starts in 0, and from q on a state x goes to `table[q, letters[x]]`."""

    table: Ints
    letters: Ints
    acceptance: Reachability | Parity

    @classmethod
    def cosafe(cls, table: Ints, letters: Ints) -> "Automaton":
        """The automaton whose last two states accept and reject for good."""
        return cls(table, letters, Reachability(len(table) - 2, len(table) - 1))

    @property
    def live(self) -> int:
        """The number of states in which a run is undecided. They come first."""
        return self.acceptance.accepting

    @property
    def priorities(self) -> Ints:
        """The priority of each state. Under `Reachability`, a run that stays undecided is rejected."""
        if isinstance(self.acceptance, Parity):
            return np.array(self.acceptance.priorities)
        return (np.arange(len(self.table)) != self.acceptance.accepting).astype(np.int64)

    @property
    def key(self) -> tuple[object, ...]:
        return self.table.shape, self.table.tobytes(), self.letters.tobytes(), self.acceptance

    def on_states(self, states: Ints | slice) -> "Automaton":
        """The automaton that reads a selection of the states."""
        return replace(self, letters=self.letters[states])

    def after(self, memory: int | Ints) -> Ints:
        """The automaton's next state on each state of the system, from one of its states or from each of several."""
        return self.table[memory][..., self.letters]

    @cached_property
    def entered(self) -> Mask:
        """Whether the automaton can be in each of its states just after each letter."""
        entered, letters = np.zeros(self.table.shape, bool), np.arange(self.table.shape[1])
        entered[self.table[: self.live], letters] = True
        return entered

    @cached_property
    def components(self) -> list[Ints]:
        """The strongly connected sets of live states that it can be in after a letter, each after those it leads to."""
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import connected_components

        sources, targets = np.indices(self.table.shape)[0].ravel(), self.table.ravel()
        graph = csr_array((np.ones(len(sources)), (sources, targets)), (len(self.table),) * 2)
        labels = connected_components(graph, connection="strong")[1]
        onward: dict[int, set[int]] = {label: set() for label in labels.tolist()}
        for source, target in zip(labels[sources].tolist(), labels[targets].tolist(), strict=True):
            onward[source] |= {target} - {source}
        ordered = (np.flatnonzero(labels == label) for label in TopologicalSorter(onward).static_order())
        return [part for part in ordered if part[0] < self.live and self.entered[part].any()]

    def is_cyclic(self, component: Ints) -> bool:
        return bool(np.isin(self.table[component], component).any())

    def by_step(self) -> list[int] | None:
        """The live state at each step if all that the automaton does is count, and otherwise None."""
        visited = [0]
        while len(following := np.setdiff1d(self.table[visited[-1]], [self.live, self.live + 1])):
            if len(following) > 1 or len(visited) > self.live:
                return None
            visited.append(int(following[0]))
        return visited[1:]

    def _ending(self, states: Ints, accepts: Mask) -> "Automaton":
        """The automaton with a new letter for each of those states, on which it `accepts` or else rejects."""
        letters = self.letters.copy()
        letters[states] = self.table.shape[1] + np.arange(len(states))
        sinks = np.where(accepts, self.acceptance.accepting, self.acceptance.rejecting)
        return replace(self, table=np.hstack([self.table, sinks]), letters=letters)

    def stopping_in(self, states: Ints) -> "Automaton":
        """The automaton for runs that stop in those states, and so read their letters for ever."""
        jump, columns = self.table[:, self.letters[states]], np.arange(len(states))
        greatest = self.priorities[jump]
        for _ in range(len(self.table).bit_length()):  # Then a jump ends on a cycle, and the next goes all round it.
            jump, greatest = jump[jump, columns], np.maximum(greatest, greatest[jump, columns])
        return self._ending(states, greatest[jump, columns] % 2 == 0)

    def lost_after(self, states: Ints, accepts: bool) -> "Automaton":
        """The automaton for runs that are unknown after those states. One still undecided `accepts`, or rejects."""
        after = self.table[:, self.letters[states]]
        return self._ending(states, (after == self.acceptance.accepting) | (accepts & (after < self.live)))


@dataclass(frozen=True, eq=False)
class Tracker:
    """An automaton as a strategy keeps it. Its letters go by the `boxes`, or else by the model's states."""

    memory: Automaton
    boxes: Grid | None

    @classmethod
    def of(cls, memory: Automaton, boxes: Grid | None) -> "Tracker":
        """The tracker of an automaton, in which neighbouring layers of boxes with the same letters become one."""
        if boxes is None:
            return cls(memory, None)
        edges, letters = joined_layers(boxes.edges, memory.letters[: boxes.size].reshape(boxes.shape))
        return cls(replace(memory, letters=letters.ravel()), Grid(dict(zip(boxes.axes, edges, strict=True))))

    def after(self, memories: Ints | int, places: Ints) -> Ints:
        return self.memory.table[memories, self.memory.letters[places]]

    def row(self, memories: Ints | int) -> Ints:
        """The row of the strategy's choices for each state of the automaton. Once it has decided, any will do."""
        return np.where(np.asarray(memories) < self.memory.live, memories, 0)

    def described(self) -> JsonObject:
        edges = self.boxes and [along.tolist() for along in self.boxes.edges]
        return {"next": self.memory.table.tolist(), "edges": edges, "letters": self.memory.letters.tolist()}

    @classmethod
    def parsed(cls, content: JsonObject, grid: Grid | None, shape: tuple[int, ...]) -> "Tracker":
        """The tracker that `described` stored, for choices of that shape."""
        boxes = grid and Grid(dict(zip(grid.axes, content["edges"], strict=True)))
        table = np.array(content["next"], np.int64).reshape(shape[0] + 2, -1)
        letters = np.array(content["letters"], np.int64).reshape(boxes.size if boxes else shape[1])
        fits = min(table.min(), letters.min()) >= 0 and table.max() < len(table) and letters.max() < table.shape[1]
        if not fits or (boxes and grid and not np.array_equal(boxes.domain, grid.domain)):
            raise InputError("its memory does not fit its choices or its grid.")
        return cls(Automaton.cosafe(table, letters), boxes)
