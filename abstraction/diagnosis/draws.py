"""Whether the rows of a table can be independent draws of one law, in the order in which they stand."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from abstraction.diagnosis.dependence import Correlation, Residuals, link
from abstraction.diagnosis.drift import latest_change
from abstraction.diagnosis.whiteness import lagged, scores_and_sizes
from abstraction.runtime.arrays import Floats

_FALSE_ALARM = 5e-4  # For each of the two tests.

Suspicion = tuple[Correlation, float, str]
"""A link, its share of the risk, and what it would mean."""


def _dependence(columns: Mapping[str, Floats]) -> Iterator[Suspicion]:
    rows = np.arange(len(next(iter(columns.values()))))
    for earlier in lagged(list(columns.values()), rows, columns.items(), rows):
        last = earlier.lags[-1]
        where = "the row" if last == 1 else f"the row {last:,}" if len(earlier.lags) == 1 else f"the {last} rows"
        for name, later in columns.items():
            found = link(Residuals(later, 0), Residuals(earlier.values, 0), 0)
            clause = f"{name} depends on {earlier.name} in {where} before (correlation {found.correlation:.2f})"
            yield found, earlier.share, clause


def _drift(columns: Mapping[str, Floats]) -> Iterator[Suspicion]:
    for name, column in columns.items():
        start, found, share = latest_change(column, 0)
        yield found, share, f"{name} drifts: it differs between the first {start:,} rows and the rest"


def faults_in(draws: Floats, axes: Sequence[str]) -> list[str]:
    """A clause for each test that fails. Independent draws fail one about once in 1,000 times at most."""
    columns, faults = scores_and_sizes(axes, draws), []
    for test in (_dependence, _drift) if columns else ():
        tried = list(test(columns))
        clear = [
            (found.errors, clause)
            for found, share, clause in tried
            if found.is_clear(_FALSE_ALARM * share / len(tried))
        ]
        faults += [max(clear)[1]] if clear else []
    return faults
