"""A reward of a model, in numbers."""

from dataclasses import dataclass

import numpy as np

from abstraction.runtime.arrays import Floats

# The name of the reward that counts steps. No file can give one this name.
TIME = ""
STEPS = "steps"


def capped(beyond: tuple[float, float], within: tuple[float, float]) -> tuple[float, float]:
    """A reward's range beyond the domain, with its range `within` in place of an infinite end.

    A value that is worked out with a cap still gives a strategy, but is no bound on that side.
    """
    least, most = np.where(np.isinf(beyond), within, beyond).tolist()
    return least, most


@dataclass(frozen=True, eq=False)
class Reward:
    """A step earns its state's reward and its choice's. Each has two rows, for the least and the most that it can be.

    It is NaN if its file has it in a form that we cannot take. If runs can leave a domain, `beyond` is its range over
    all states that there are. Where that has no end, the states beyond the domain have a `capped` reward.
    """

    by_state: Floats
    by_choice: Floats
    beyond: tuple[float, float] | None = None

    @classmethod
    def exact(cls, by_state: Floats, by_choice: Floats) -> "Reward":
        return cls(np.broadcast_to(by_state, (2, len(by_state))), np.broadcast_to(by_choice, (2, len(by_choice))))

    @classmethod
    def unknown(cls, states: int, choices: int) -> "Reward":
        return cls.exact(np.full(states, np.nan), np.zeros(choices))

    @property
    def is_known(self) -> bool:
        return bool(np.isfinite(self.by_state).all() and np.isfinite(self.by_choice).all())

    @property
    def is_exact(self) -> bool:
        return np.array_equal(*self.by_state) and np.array_equal(*self.by_choice)

    def end(self, upper: bool) -> "Reward":
        return Reward.exact(self.by_state[int(upper)], self.by_choice[int(upper)])
