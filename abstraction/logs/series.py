"""The rows of a log in series, and the columns that tell series apart."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd

from abstraction.logs.clock import find_step
from abstraction.logs.columns import is_series_name, name_words, trust_in_name
from abstraction.logs.formats.table import Labels, Table, distinct_cells, labels
from abstraction.runtime.arrays import Floats, Ints, Mask

_SWITCH = {"0", "1", "on", "off", "true", "false", "yes", "no"}
_FEWEST_ROWS_IN_A_BLOCK = 5  # Series that take turns change their label more often than that.


@dataclass(frozen=True)
class Series:
    """Rows of a table, series by series. `numbers` counts the series from 0, and `columns` are those that part them."""

    rows: Ints
    numbers: Ints
    columns: tuple[int, ...] = ()

    @property
    def count(self) -> int:
        return int(self.numbers[-1]) + 1 if len(self.rows) else 0

    @cached_property
    def same(self) -> Mask:
        """Whether the next row is of the same series, for each row but the last."""
        return self.numbers[:-1] == self.numbers[1:]

    def differences(self, values: Floats) -> Floats:
        return np.where(self.same, np.diff(values[self.rows]), np.nan)

    def only(self, kept: Mask) -> "Series":
        return self if kept.all() else replace(self, rows=self.rows[kept], numbers=pd.factorize(self.numbers[kept])[0])

    def split(self, codes: Ints, *columns: int) -> "Series":
        """The series parted by the codes, in order of appearance. Rows with no code are left out."""
        part = self.only(codes[self.rows] >= 0)
        numbers = pd.factorize(part.numbers * (codes.max(initial=0) + 1) + codes[part.rows])[0]
        order = np.argsort(numbers, kind="stable")
        return Series(part.rows[order], numbers[order], (*self.columns, *columns))

    def cut(self, after: Mask) -> "Series":
        return replace(self, numbers=np.append(0, np.cumsum(after | ~self.same))[: len(self.rows)])

    def reversed(self) -> "Series":
        return replace(self, rows=self.rows[::-1], numbers=self.count - 1 - self.numbers[::-1])

    def sorted(self, times: Floats) -> "Series":
        if not (self.differences(times) < 0).any():
            return self
        return replace(self, rows=self.rows[np.lexsort((times[self.rows], self.numbers))])

    def repeats(self, times: Floats) -> int:
        return int((self.sorted(times).differences(times) == 0).sum())

    def regular_pairs(self, times: Floats) -> int:
        differences = self.sorted(times).differences(times)
        step = find_step(differences)
        return int(step.fits(differences).sum()) if step else 0

    def changes(self, codes: Ints) -> Mask:
        return self.same & (np.diff(codes[self.rows]) != 0)

    def in_blocks(self, codes: Ints) -> bool:
        """Whether a label stays for a good while, each time that it comes."""
        pieces = np.bincount(self.cut(self.changes(codes)).numbers)
        return bool(len(pieces) and np.median(pieces) >= _FEWEST_ROWS_IN_A_BLOCK)

    def roughness(self, states: Floats, lag: int = 1, among: Mask | None = None) -> float:
        """How much the states change from a row to the one `lag` later, in units of their spread."""
        values = states[self.rows]
        pairs = (self.numbers[:-lag] == self.numbers[lag:]) & (True if among is None else among)
        moves = np.abs(values[lag:] - values[:-lag])[pairs]
        moves = moves[np.isfinite(moves).all(axis=1)]
        if not len(moves):
            return np.nan
        with np.errstate(all="ignore"):
            return float((moves.mean(axis=0) / (np.nanstd(values, axis=0) + 1e-300)).mean())


class SeriesColumns:
    """The spare columns of a table whose values come again and again, as the names of series do.

    `flagged` has the rows that a flag marks as the last of an episode, and as the first.
    """

    def __init__(self, table: Table, states: Floats, may_search: bool, flagged: tuple[Mask, Mask]) -> None:
        self.table, self.states, self.flagged = table, states, flagged
        self.spare = table.spare() if may_search else []
        self._labels: dict[int, Labels | None] = {}

    def labels(self, at: int) -> Labels | None:
        if at not in self._labels:
            column = self.table.columns[at]
            repeats = len(distinct_cells(column)[1]) <= len(column) / 2
            ids = labels(column) if repeats else None
            self._labels[at] = ids if ids and len(ids.names) > 1 and (ids.codes < 0).mean() < 0.1 else None
        return self._labels[at]

    def _candidates(self, series: Series, named: bool) -> dict[int, Labels]:
        header = self.table.header
        free = [at for at in self.spare if at not in series.columns and not trust_in_name(header[at])]
        return {at: ids for at in free if (is_series_name(header[at]) or not named) and (ids := self.labels(at))}

    def by_name(self, series: Series, times: Floats | None) -> tuple[Series, list[int]]:
        """The series split by columns such as run or sensor, and the columns so named that may be measurements."""
        unused = []
        beat = np.arange(len(self.table), dtype=float) if times is None else times
        for at, ids in self._candidates(series, named=True).items():
            split = series.split(ids.codes, at)
            if split.count == series.count:
                continue
            is_text = not self._is_numeric(at)
            in_file = series.changes(ids.codes).sum() + series.count == split.count
            in_time = series.sorted(beat).changes(ids.codes).sum() + series.count == split.count
            is_long = len(split.rows) >= 2 * split.count
            may_be_switch = is_text or name_words(self.table.header[at]) in (["run"], ["machine"])
            is_switch = may_be_switch and {*map(str.lower, ids.names)} <= _SWITCH
            if is_long and (in_file or in_time):
                series = split
            elif is_switch and not series.repeats(beat):
                continue
            elif is_long and (is_text or split.regular_pairs(beat) > 0.7 * series.regular_pairs(beat)):
                series = split if times is not None else apart(series, ids.codes, at)
            elif is_long and all(name.isdigit() for name in ids.names):
                unused.append(at)
        return series, unused

    def at_restarts(self, series: Series, restarts: Mask) -> Series | None:
        """The series split by the column that changes wherever the time starts again, and nowhere or seldom else."""
        best = None
        for at, ids in self._candidates(series, named=False).items():
            changes, split = series.changes(ids.codes), series.split(ids.codes, at)
            is_whole = split.count == series.count + changes.sum() and len(split.rows) == len(series.rows)
            most = restarts.sum() * (1 if self._is_numeric(at) else 2)
            fits = is_whole and changes[restarts].all() and changes.sum() <= most
            if fits and (not best or split.count < best.count):
                best = split
        return best

    def _is_series(self, series: Series, split: Series, times: Floats, repeats: int) -> bool:
        """Whether a split shows series. A measurement gives many short ones, or ones that hop from time to time."""
        added = split.columns[len(series.columns) :]
        if split.repeats(times) > 0.05 * repeats or len(split.rows) < 2 * split.count:
            return False
        if all(is_series_name(self.table.header[at]) for at in added):
            return True
        ordered = series.sorted(times)
        stamps = ordered.cut(ordered.differences(times) != 0)
        crowd = np.bincount(stamps.numbers)
        most = pd.Series(crowd[stamps.numbers]).groupby(ordered.numbers).max().sum()
        is_text = not any(map(self._is_numeric, added))
        possible = np.minimum(crowd[:-1], crowd[1:]).sum()
        if split.count > most and not (is_text and split.regular_pairs(times) >= 0.8 * possible):
            return False
        # The hour beside a date tells rows apart too, but then the states follow the file more closely.
        return is_text or not ordered.roughness(self.states) < 0.7 * split.sorted(times).roughness(self.states)

    def _is_numeric(self, at: int) -> bool:
        ids = self.labels(at)
        return ids is not None and all(re.fullmatch(r"[-+]?[\d.,]+(e[-+]?\d+)?", name) for name in ids.names[:20])

    def by_repeats(self, series: Series, times: Floats) -> Series | None:
        """The series split by the column, or else the pair, that tells rows of one time apart, if that is clear."""
        candidates, repeats = self._candidates(series, named=False), series.repeats(times)
        fewest = sorted(candidates, key=lambda at: len(candidates[at].names))
        for choices in ([(at,) for at in candidates], list(combinations(sorted(fewest[:8]), 2))):
            fitting = []
            for choice in choices:
                split = series
                for at in choice:
                    split = split.split(candidates[at].codes, at)
                if self._is_series(series, split, times, repeats):
                    fitting.append((choice, split))
            plain = [split for choice, split in fitting if not any(map(self._is_numeric, choice))]
            splits = plain or [split for _, split in fitting]
            if splits:
                return splits[0] if all(np.array_equal(splits[0].rows, each.rows) for each in splits) else None
        return None

    def by_turns(self, series: Series, times: Floats) -> Series | None:
        """The series split by a column of names under which times that are not regular become so."""
        for at, ids in self._candidates(series, named=False).items():
            split = series.split(ids.codes, at)
            is_long = len(split.rows) >= 10 * split.count
            if is_long and not self._is_numeric(at) and split.regular_pairs(times) >= 0.9 * split.same.sum():
                return split
        return None


def unused_note(table: Table, unused: list[int]) -> list[str]:
    return [
        f"{table.name}: {table.header[at]!r} was not taken to tell series apart. If it does, set "
        f'columns = {{ episode = "{table.header[at]}" }}.'
        for at in unused
    ]


def apart(series: Series, codes: Ints, *columns: int) -> Series:
    """The series parted with no time to go by. Rows that take turns are gathered, and long blocks stay apart."""
    if not series.in_blocks(codes):
        return series.split(codes, *columns)
    pieces = series.cut(series.changes(codes))
    return replace(pieces.only(codes[pieces.rows] >= 0), columns=(*series.columns, *columns))


def episode_codes(table: Table, positions: Sequence[int]) -> Ints:
    codes = np.zeros(len(table), dtype=np.int64)
    for at in positions:
        ids = labels(table.columns[at])
        known = (codes >= 0) & (ids.codes >= 0)
        codes = np.where(known, pd.factorize(codes * len(ids.names) + ids.codes)[0], -1)
    return codes
