"""A log as transitions."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from abstraction.runtime.arrays import Floats, Ints, Mask
from abstraction.runtime.files import JsonObject


@dataclass(frozen=True)
class Log:
    """Transitions series by series, each in order of time. `continues[i]` says that i + 1 starts where i ended.

    `ignored` has the columns that no part of the study uses, as numbers, from the row in which each transition starts.
    `times` are those of the same rows, in any unit, if the log has any. `reading` says how the log was read.
    With `inputs`, of shape (transitions, inputs), a transition at the levels of no action has the index -1.
    `origins` has for each transition the number of its table among the `sources`, and its row or line there.
    """

    states: Floats
    following: Floats
    action_indices: Ints
    actions: tuple[str | None, ...]
    continues: Mask
    dropped_rows: int = 0
    ignored: Mapping[str, Floats] = field(default_factory=dict)
    times: Floats | None = None
    reading: JsonObject = field(default_factory=dict)
    inputs: Floats | None = None
    origins: Ints | None = None
    sources: tuple[str, ...] = ()

    @property
    def regressors(self) -> Floats:
        """All that the next state depends on, for one action or for all levels of the inputs."""
        return self.states if self.inputs is None else np.hstack([self.states, self.inputs])

    @property
    def depths(self) -> Ints:
        """How many transitions lead up to each without a break."""
        rows = np.arange(len(self.states))
        return rows - np.maximum.accumulate(np.where(np.append(False, self.continues[:-1]), 0, rows))

    def place(self, transition: int) -> str:
        """Of the row that it starts in. A saved result no longer knows that."""
        if self.origins is None:
            return f"transition {transition + 1:,}"
        return f"{self.sources[self.origins[transition, 0]]}{self.origins[transition, 1]}"

    def select(self, kept: Mask) -> "Log":
        return replace(
            self,
            states=self.states[kept],
            following=self.following[kept],
            action_indices=self.action_indices[kept],
            continues=(self.continues & np.append(kept[1:], False))[kept],
            ignored={name: column[kept] for name, column in self.ignored.items()},
            times=None if self.times is None else self.times[kept],
            inputs=None if self.inputs is None else self.inputs[kept],
            origins=None if self.origins is None else self.origins[kept],
        )

    def near(self, domain: Floats, action: int | None) -> "Log":
        """The transitions of one action, or with None of all, that start in the domain or close to its edge."""
        margin = 0.1 * (domain[:, 1] - domain[:, 0])
        inside = np.all((self.states >= domain[:, 0] - margin) & (self.states <= domain[:, 1] + margin), axis=1)
        return self.select(inside if action is None else inside & (self.action_indices == action))


def resolution(values: Floats) -> Floats:
    """For each column, the step that its readings are rounded to, or 0 if ties are rare."""
    steps = np.zeros(values.shape[1])
    for axis, column in enumerate(values.T):
        distinct = np.unique(column)
        if 1 < len(distinct) < len(column) / 2:
            steps[axis] = np.median(np.diff(distinct))
    return steps
