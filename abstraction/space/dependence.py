"""What the next value of each axis depends on."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from abstraction.facts import Assumes, Assumption
from abstraction.runtime.arrays import Ints, Mask
from abstraction.space.edges import CLIP, WRAP, Edges


def numbered(keys: Iterable[object]) -> Ints:
    """A number for each key. Equal keys get the same one, in the order in which they first come."""
    numbers: dict[object, int] = {}
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys], dtype=np.int64)


def kinds_on(edges: Edges, group: Sequence[int], scope: Sequence[int], followed: Sequence[int]) -> tuple[str, ...]:
    """The kinds of the edges along a `scope`. Only axes of the `group` that are not merely `followed` can leave."""
    is_kept = [at in group and (at not in followed or edges.kinds[at] == WRAP) for at in scope]
    return tuple(edges.kinds[at] if kept else CLIP for at, kept in zip(scope, is_kept, strict=True))


@dataclass(frozen=True, eq=False, kw_only=True)
class Dependence:
    """The dependency graph: axis i depends on j if `parents[i, j]`, and their noises are linked if `coupled[i, j]`.

    Actions with the same number in `effects[i]` do the same to axis i. `source` says how all this is known.
    """

    parents: Mask
    coupled: Mask
    effects: Ints
    source: str

    def scope_of(self, group: Sequence[int]) -> list[int]:
        """The group, and all that it depends on."""
        return sorted({*group, *np.flatnonzero(self.parents[list(group)].any(axis=0)).tolist()})

    def effects_on(self, group: Sequence[int]) -> Ints:
        return numbered(map(tuple, self.effects[list(group)].T.tolist()))

    def groups(self, together: Iterable[Sequence[int]] = ()) -> list[list[int]]:
        """The finest groups with independent noise, that keep each set of axes `together`."""
        labels = np.arange(len(self.coupled))
        for axes in [*(np.flatnonzero(row).tolist() for row in self.coupled), *map(list, together)]:
            labels[np.isin(labels, labels[axes])] = labels[axes].min(initial=len(labels))
        return [np.flatnonzero(labels == label).tolist() for label in np.unique(labels)]

    def described(self, axes: Sequence[str]) -> dict[str, list[str]]:
        rows = zip(axes, self.parents, strict=True)
        return {name: [axes[at] for at in np.flatnonzero(parents).tolist()] for name, parents in rows}

    def assumption(self, axes: Sequence[str]) -> Assumption:
        listed = "; ".join(
            f"{name} on {', '.join(parents) or 'none'}" for name, parents in self.described(axes).items()
        )
        joined = [" and ".join(axes[at] for at in group) for group in self.groups() if len(group) > 1]
        if joined:
            return Assumption(Assumes.DEPENDENCE_IN_GROUPS, self.source, listed, "; ".join(joined))
        return Assumption(Assumes.DEPENDENCE, self.source, listed)
