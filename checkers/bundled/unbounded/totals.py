"""Where the total reward of a run is 0, and where it is infinite. That depends on the graph alone."""

from dataclasses import dataclass

import numpy as np

from abstraction.imdp import choice_states, transitions_of
from abstraction.runtime.arrays import Ints, Mask
from checkers.bundled.qualitative import Search, can_stay_forever, choices_hitting
from checkers.bundled.unbounded.end_components import Rows, maximal_components
from checkers.problem import MAX, MIN, Direction


@dataclass(frozen=True)
class Totals:
    """Searches for a strategy with that `aim`. They write into `choices` those that achieve 0 or infinity."""

    search: Search
    aim: Direction
    adversary: Direction
    choices: Ints

    def _with_one_of(self, some: Mask, among: Mask) -> Mask:
        """The states `among` those given that have one of `some` choices, which they then take."""
        states, found = choice_states(self.search.model), np.zeros_like(among)
        taken = np.flatnonzero(some & among[states])
        found[states[taken]], self.choices[states[taken]] = True, taken
        return found

    def earning(self, earns: Mask, seeds: Mask, through: Mask, allowed: Mask | bool = True) -> Mask:
        """The states that may come to the `seeds`, or to a choice that `earns`, by `allowed` choices alone."""
        if self.aim is MAX:
            seeds = seeds | self._with_one_of(earns & allowed, through)
        return self.search.attractor(seeds, through, self.aim, self.adversary, ~earns & allowed, self.choices)

    def _repeatable(self, earns: Mask) -> Mask:
        """Only a choice of an end component can be taken without end."""
        model, found = self.search.model, np.zeros_like(earns)
        sources, is_sink = choice_states(model), np.diff(transitions_of(model).entry_offsets) == 1
        is_sink &= transitions_of(model).target_pool[transitions_of(model).target_starts] == sources
        goes_on = np.bincount(sources, ~is_sink) > 0
        if len(own := np.flatnonzero(can_stay_forever(model, goes_on, self.search)[sources])):
            rows = Rows.of(model, own)
            found[own] = rows.staying(maximal_components(rows, model.states, self.search.deadline))[0]
        return earns & (found | is_sink)

    def finite(self, earns: Mask) -> Mask:
        """The states from which whoever minimises can see to it that a run almost surely stops earning.

        That is the almost-sure winning region of a co-Büchi game. `ends` grows by the states that earn nothing unless
        they have a chance to come to it. From the rest a run may earn without end, as may any that can be led there.
        """
        model, (aim, adversary), earns = self.search.model, (self.aim, self.adversary), self._repeatable(earns)
        finite = np.ones(model.states, bool)
        while True:
            safe, ends = ~choices_hitting(model, ~finite, adversary), np.zeros_like(finite)
            while True:
                allowed = safe & ~choices_hitting(model, ends, adversary.opposite)
                free = ~self.earning(earns, ~finite, finite & ~ends, allowed)
                if np.array_equal(free, ends):
                    break
                ends = self.search.attractor(free, finite, aim.opposite, adversary.opposite, safe)
            if np.array_equal(ends, finite):
                return finite
            finite = ~self.search.attractor(~ends, ends, aim, adversary, witness=self.choices)


def may_idle(search: Search, among: Mask, earns: Mask) -> bool:
    """Whether strategy and adversary together can keep a run among some states for ever, and earn nothing."""
    return not search.attractor(~among, among, MIN, MIN, ~earns).all()
