"""Times that come twice: copied rows, runs that start again, the end of summer time, and a coarse clock."""

import numpy as np
import pandas as pd

from abstraction.runtime.arrays import Floats, Mask
from abstraction.sources.logs.formats.dates import DAY
from abstraction.sources.logs.formats.stamps import Times
from abstraction.sources.logs.formats.table import Table
from abstraction.sources.logs.formats.values import distinct_cells
from abstraction.sources.logs.series import Series
from abstraction.sources.logs.steps import find_step


def copies(table: Table, series: Series, times: Floats) -> Mask:
    """The rows that repeat an earlier one of their series in every column but a row label.

    Runs that start alike, or a coarse clock, give equal rows too. Those count only among times that repeat otherwise.
    """
    none = np.zeros(len(series.rows), dtype=bool)
    repeats = series.repeats(times)
    if not repeats:
        return none
    keys = pd.factorize(series.numbers * len(table) + pd.factorize(times)[0][series.rows])[0]
    used = {at for positions in table.roles.values() for at in positions}
    for at in sorted(range(len(table.header)), key=lambda at: at not in used):
        codes, cells = distinct_cells(table.columns[at])
        is_label = table.columns[at].dtype.kind != "f" and len(cells) == len(table) and at == 0
        if at in used or not is_label:
            keys = pd.factorize(keys * (len(cells) + 1) + codes[series.rows] + 1)[0]
            if len(keys) - keys.max() - 1 < 0.9 * repeats:
                return none
    return pd.Series(keys).duplicated().to_numpy()


def restarts(series: Series, times: Times) -> Mask | None:
    """Where the time goes back because another run begins. None if the rows are merely out of order."""
    differences = series.differences(times.values)
    back, forward = differences < 0, differences[differences > 0]
    if not back.any() or not len(forward):
        return None
    runs, step = series.cut(back), find_step(forward)
    size = step.size if step else float(np.median(forward))
    starts = times.values[runs.rows[np.append(True, ~runs.same)]]
    are_long = back.sum() <= len(forward) / 4
    if times.wrap and are_long:
        return back
    ordered = series.sorted(times.values)
    between = ordered.differences(times.values)
    if not are_long and np.ptp(starts) >= size / 2:
        finest = find_step(between)
        if not (step and finest and step.agrees_with(finest) and step.fits(forward).mean() > 0.9):
            return None
    # Sorted, separate runs would crowd each other.
    run_of = np.zeros(len(times.values), dtype=np.int64)
    run_of[runs.rows] = runs.numbers
    meeting = between[np.diff(run_of[ordered.rows]) != 0]
    is_crowded = (meeting == 0).any() or (len(series.rows) >= 30 and (meeting < 0.6 * size).any())
    return back if is_crowded or (meeting < 0.2 * size).sum() > 1 else None


def at_clock_change(times: Times, values: Floats) -> Mask:
    """Which of these times lie in a weekend night of a season in which some country puts its clocks back."""
    if times.kind != "date":
        return np.zeros(len(values), dtype=bool)
    days, seconds = np.divmod(times.origin + values + 3600, DAY)
    months = days.astype(np.int64).astype("M8[D]").astype("M8[M]").astype(np.int64) % 12 + 1
    return ((days + 3) % 7 == 6) & (seconds <= 5 * 3600) & np.isin(months, (2, 3, 4, 9, 10, 11))


def is_summer_time(times: Times, repeated: Floats) -> bool:
    """Whether these repeated times are the one hour that comes twice in a year."""
    if not len(repeated) or not at_clock_change(times, repeated).all():
        return False
    nights = pd.Series(repeated).groupby((times.origin + repeated + 3600) // DAY)
    return bool((nights.max() - nights.min() <= 3600).all())


def coarse_links(series: Series, times: Floats, states: Floats) -> Mask | None:
    """Which rows follow each other, if many share a time and yet the states show that they are one series."""
    differences = series.differences(times)
    stamps = series.cut(differences != 0)
    crowd = np.bincount(stamps.numbers)
    usual = max(int(np.median(crowd)), 2)
    if len(series.rows) < max(50, 2 * usual) or (differences < 0).any():
        return None
    # Several series that take turns are closer to themselves a turn later, or jump when the time moves on.
    within, across = (series.roughness(states, among=pairs) for pairs in (differences == 0, differences > 0))
    leeway = 1.5 + 4 / np.sqrt(len(crowd))
    if not series.roughness(states) < 0.92 * series.roughness(states, usual) or not across < leeway * within:
        return None
    step = find_step(differences)
    linked = (differences == 0) | (step.fits(differences) if step else series.same)
    # Where nearly every time has as many rows, one with fewer has lost some, and there is no telling which.
    least = usual if (crowd == usual).mean() > 0.8 else usual - 1 - usual // 10
    if (crowd >= least).mean() > 0.8:
        is_inner = np.append(False, series.same[~stamps.same]) & np.append(series.same[~stamps.same], False)
        short = ((crowd < least) & is_inner)[stamps.numbers]
        linked &= ~short[:-1] & ~short[1:]
    return linked
