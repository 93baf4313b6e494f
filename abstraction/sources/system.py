"""What is known of the system: a simulator, a log, a model, or several of them."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from abstraction.runtime.arrays import Floats
from abstraction.runtime.checkpoints import Chunk
from abstraction.runtime.errors import InputError
from abstraction.runtime.limits import require_memory
from abstraction.runtime.parallel import Workers
from abstraction.runtime.progress import warn
from abstraction.sources.gaussian import GaussianDynamics
from abstraction.sources.logs.log import Log
from abstraction.sources.simulator import Simulator, Step, chunk_rows, stream


@dataclass(frozen=True)
class System:
    """Samples come from the log if `from_log`; otherwise from `step`, or else from the simulated model."""

    axes: tuple[str, ...]
    domain: Floats
    actions: tuple[str | None, ...]
    step: Step | None = None
    log: Log | None = None
    dynamics: GaussianDynamics | None = None
    from_log: bool = False

    @property
    def sampled_log(self) -> Log | None:
        return self.log if self.from_log else None

    @property
    def source(self) -> str:
        return "log" if self.from_log else "simulator" if self.step else "simulated model"

    def simulator(self, action: int) -> Simulator:
        step = self.step or self.dynamics
        assert step is not None
        return Simulator(step, self.actions[action])

    def check_source(self) -> None:
        """Catch what would spoil a result in silence, before the long work starts."""
        if (log := self.sampled_log) is not None:
            self._check_log(log)
            return
        inside = self.domain @ np.array([0.45, 0.55])
        repeatable = [self.simulator(action).require_fresh_noise(inside) for action in range(len(self.actions))]
        if not all(repeatable):
            warn("The simulator does not draw all its noise from the rng it is given, so a seed will not repeat a run.")

    def _check_log(self, log: Log) -> None:
        low, high = self.domain.T
        beyond = ((log.states < low) | (log.states > high)).any(axis=1)
        if beyond.all():
            seen = ", ".join(
                f"{a} from {c.min():g} to {c.max():g}" for a, c in zip(self.axes, log.states.T, strict=True)
            )
            raise InputError(
                f"No transition of the log starts in the domain. The log has {seen}. Are the units the same?"
            )
        if beyond.any():
            warn(f"{beyond.sum():,} of {len(beyond):,} logged transitions start outside the domain, and so in no cell.")
        far = np.abs(log.following - (low + high) / 2) > 20 * (high - low)
        if far.any():
            warn(f"The log has values far outside the domain, such as {log.following[far][0]:g}. Do they mark gaps?")


def _draw(system: System, samples: int, rows: int, seed: int, index: int) -> Chunk:
    action, part = divmod(index, -(-samples // rows))
    count = min(rows, samples - part * rows)
    return system.simulator(action).draw(system.domain, count, stream(seed, "transitions", action, part))


def transitions_by_action(system: System, samples: int, seed: int, workers: Workers) -> list[Log]:
    """Each action's part of the log, or that many transitions from uniform states."""
    actions = range(len(system.actions))
    if (log := system.sampled_log) is not None:
        return [log.near(system.domain, action) for action in actions]
    require_memory(100 * samples * len(system.axes) * len(actions), f"Keeping {samples:,} samples for each action")
    rows = chunk_rows(samples)
    parts = -(-samples // rows)
    identity = [system.simulator(action).identity for action in actions], system.domain, samples, seed
    job = partial(_draw, replace(system, log=None), samples, rows, seed)
    chunks = list(workers.sample(job, parts * len(actions), "Sampling", identity))
    logs = []
    for action in actions:
        states, following = map(np.concatenate, zip(*chunks[action * parts : (action + 1) * parts], strict=True))
        logs.append(Log(states, following, np.full(samples, action), system.actions, np.zeros(samples, bool)))
    return logs
