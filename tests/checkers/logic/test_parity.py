"""Automata with parity acceptance, and their products."""

import numpy as np

from abstraction.imdp.automaton import Automaton, Parity


def test_a_run_that_stops_is_judged_by_the_cycle_that_its_last_letter_leads_to():
    random = np.random.default_rng(0)
    for live in random.integers(1, 9, 100):
        table = np.vstack([random.integers(0, live + 1, (live, 3)), np.full((2, 3), [[live], [live + 1]])])
        priorities = (*random.integers(0, 5, live).tolist(), 0, 1)
        stopped = Automaton(table, np.arange(3), Parity(priorities)).stopping_in(np.arange(3))
        for start, letter in np.ndindex(live, 3):
            run = [start]
            for _ in range(2 * live + 2):
                run.append(table[run[-1], letter])
            accepts = max(priorities[state] for state in run[live + 1 :]) % 2 == 0
            assert stopped.after(start)[letter] == (live if accepts else live + 1)
