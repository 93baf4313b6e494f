"""What is known of the system: a simulator, a log, a model, or several of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from abstraction.imdp.partition import edges_along
from abstraction.kernel.sampled import Additive
from abstraction.logs.log import Log
from abstraction.runtime.arrays import Floats, cartesian_product
from abstraction.runtime.calls import chunk_rows, stream
from abstraction.runtime.errors import InputError
from abstraction.runtime.limits import require_memory
from abstraction.runtime.parallel import Chunk, Workers
from abstraction.runtime.progress import warn
from abstraction.space.dependence import Dependence
from abstraction.space.edges import WRAP, Edges
from abstraction.space.grid import DiscreteAxis
from abstraction.space.modes import Inputs, Modes, Switching
from abstraction.system.dynamics import RecordedDynamics, StatedDynamics, StatedWeight, Switched, within
from abstraction.system.simulator import Controller, Simulator, StepFunction, probe, require_independent

_MOST_HELD_CORNERS = 16  # Each value that is held costs as much as the system itself.
# The calls that test a simulator are shared among its actions. Of the samples, that many rows of a call are tested.
_PROBE_CALLS, _FEWEST_PROBE_CALLS, _PROBE_ROWS, _TESTED_ROWS = 32, 8, 32, 4096


def _shares_to_hold(constants: int) -> Floats:
    """A few points of the unit box with that many axes, a row each."""
    if constants <= 2:
        return cartesian_product([np.linspace(0, 1, 5 if constants == 1 else 3)] * constants)
    if 2**constants <= _MOST_HELD_CORNERS:
        corners = cartesian_product([[0.0, 1.0]] * constants)
    else:  # With its opposite, each corner has every constant at both ends.
        some = np.random.default_rng(0).integers(2, size=(_MOST_HELD_CORNERS // 2 - 1, constants))
        corners = np.vstack([np.zeros(constants), np.ones(constants), some, 1 - some])
    return np.vstack([np.full(constants, 0.5), corners])


@dataclass(frozen=True, kw_only=True)
class System:
    """All that is known of a system: its axes and actions, its sources of samples, and what samples have shown.

    Samples come from the log if `from_log`; otherwise from `step`, or else from the simulated model. `step` and
    `dynamics` already apply the `inputs` or the `controller`. With stated `switching`, `dynamics` and `recorded` are
    about the continuous axes, and go by its steps. `kinds` are those of the edges, and `copies` has the source of each
    previous axis.

    The rest is what samples have shown. The `deterministic` axes have no noise, flat noise lacks some direction, and
    `ties` has each axis's repeated values with their shares. `advice` says how to state an axis that looks discrete.
    Where an edge was guessed, no step may end beyond the `limits`. If transitions were `drawn` before, or there is an
    `additive` estimate or a `dependence`, a method takes that and draws no more.
    """

    axes: tuple[str, ...]
    domain: Floats
    actions: tuple[str | None, ...]
    step: StepFunction | None = None
    log: Log | None = None
    dynamics: StatedDynamics | None = None
    from_log: bool = False
    kinds: tuple[str, ...] = ()
    copies: Mapping[int, int] = field(default_factory=dict)
    deterministic: tuple[int, ...] = ()
    has_flat_noise: bool = False
    inputs: Inputs | None = None
    controller: Controller | None = None
    ties: Mapping[int, Mapping[float, float]] = field(default_factory=dict)
    drawn: tuple[Log, ...] = ()
    recorded: RecordedDynamics | None = None
    additive: Additive | None = None
    discrete: Mapping[int, DiscreteAxis] = field(default_factory=dict)
    switching: Switching | None = None
    advice: str = ""
    dependence: Dependence | None = None
    limits: Floats | None = None

    @property
    def why_no_density(self) -> str | None:
        """The reason why a step has no density, as far as is known without a fit, or None."""
        if quiet := [*self.deterministic, *self.copies]:
            return f"{self.axes[min(quiet)]} has no noise"
        if self.discrete:
            return f"{self.axes[min(self.discrete)]} is discrete"
        if self.edges.stops.any():
            return f"{self.axes[np.argmax(self.edges.stops.any(axis=1))]} is clipped"
        return "its noise does not go in every direction" if self.has_flat_noise else None

    @property
    def lacks_noise(self) -> bool:
        """Whether there is no noise in some direction."""
        return bool(self.deterministic or self.copies or self.has_flat_noise)

    @property
    def edges(self) -> Edges:
        return Edges(self.domain, self.kinds, self.discrete) if self.kinds else Edges.plain(self.domain)

    @property
    def modes(self) -> Modes:
        return Modes(self.axes, self.discrete)

    @property
    def uncertain(self) -> dict[str, tuple[float, float]]:
        """The constants of a stated model that are known only within a range."""
        weights = [switch.weight for *_, switch in self.switching or () if isinstance(switch.weight, StatedWeight)]
        in_weights = {name: ends for weight in weights for name, ends in weight.uncertain.items()}
        return dict(sorted((in_weights | (self.dynamics.uncertain if self.dynamics else {})).items()))

    def held(self) -> list["System"]:
        """The stated model with its uncertain constants held at a few values: their ends, and some between."""
        ranges, systems = self.uncertain, []
        for shares in _shares_to_hold(len(ranges)):
            values = [np.interp(share, [0, 1], ends) for share, ends in zip(shares, ranges.values(), strict=True)]
            points = {name: (float(value),) * 2 for name, value in zip(ranges, values, strict=True)}
            dynamics, switching = self.dynamics, self.switching
            held_dynamics = dynamics and dynamics.within(points)
            systems.append(replace(self, dynamics=held_dynamics, switching=switching and within(switching, points)))
        return systems

    @property
    def is_driven(self) -> bool:
        """Whether numbers drive it, so that one fit over state and input serves for all actions."""
        return self.inputs is not None or bool(self.controller and self.controller.names)

    def inputs_at(self, action: int, states: Floats) -> Floats:
        """The inputs under an action at each state, shape (states, inputs)."""
        if self.controller:
            return self.controller.inputs_at(states)
        return np.tile(self.inputs.values[action] if self.inputs else [], (len(states), 1))

    @property
    def sampled_log(self) -> Log | None:
        return self.log if self.from_log else None

    @property
    def source(self) -> str:
        return "log" if self.from_log else "simulator" if self.step else "simulated model"

    def simulator(self, action: int) -> Simulator:
        step = self.step or self.dynamics or self.recorded
        assert step is not None
        if self.switching and not self.step:
            step = Switched(step, self.switching, self.actions)
        return Simulator(step, self.actions[action], self.edges, self.axes, self.limits)

    def without_code(self) -> "System":
        """A copy for workers: with the inputs and the controller, but neither the simulator nor the log."""
        return replace(self, step=None, log=None, dynamics=None, switching=None, drawn=())

    def check_source(self) -> None:
        """Catch what would spoil a result in silence, before the long work starts."""
        if self.controller:
            low, high = self.domain.T
            states = stream(0, "controller").uniform(low, high, (64, len(low)))
            self.controller.require_repeatable(self.edges.on_values(states))
        if (log := self.sampled_log) is not None:
            self._check_log(log)
        elif not self.require_independent_steps():
            warn("The simulator does not draw all its noise from the rng it is given, so a seed will not repeat a run.")

    def require_independent_steps(self) -> bool:
        """Whether a seed fixes the simulator's output. It is refused if its steps depend on each other."""
        inside, actions = self.domain @ np.array([0.45, 0.55]), len(self.actions)
        shape = max(_PROBE_CALLS // actions, _FEWEST_PROBE_CALLS), _PROBE_ROWS
        repeats = [probe(self.simulator(action), self.domain, inside, shape, 0, actions) for action in range(actions)]
        return all(repeats)

    def _check_log(self, log: Log) -> None:
        low, high = self.domain.T
        beyond = ((log.states < low) | (log.states > high))[:, ~self.edges.of_kind(WRAP)].any(axis=1)
        if beyond.all():
            seen = ", ".join(
                f"{a} from {c.min():g} to {c.max():g}" for a, c in zip(self.axes, log.states.T, strict=True)
            )
            raise InputError(
                f"No transition of the log starts in the domain. The log has {seen}. Are the units the same?"
            )
        if beyond.any():
            is_open = self.edges.is_open[self.modes.continuous].all()
            fate = "and so in no cell" if is_open else "where an edge may clip them"
            warn(f"{beyond.sum():,} of {len(beyond):,} logged transitions start outside the domain, {fate}.")
        far = np.abs(self.edges.wrapped(log.following) - (low + high) / 2) > 20 * (high - low)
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
        if (calls := samples // rows) > 1:  # What a linear fit leaves shows the noise best.
            tested = np.arange(calls)[:, None] * rows + np.arange(min(rows, _TESTED_ROWS))
            features = np.column_stack([np.ones(tested.size), states[tested.ravel()]])
            slopes = np.linalg.lstsq(features, following[tested.ravel()])[0][1:]
            require_independent(following[tested] - states[tested] @ slopes, system.domain, len(actions))
    return logs


def transitions_with_inputs(system: System, samples: int, seed: int, workers: Workers) -> Log:
    """All of the log, or that many transitions shared among the actions, with the inputs of each."""
    if (log := system.sampled_log) is not None:
        return log.near(system.domain, None)
    logs = transitions_by_action(system, -(-samples // len(system.actions)), seed, workers)
    inputs = np.concatenate([system.inputs_at(action, data.states) for action, data in enumerate(logs)])
    states, following, indices = (
        np.concatenate([getattr(data, name) for data in logs]) for name in ("states", "following", "action_indices")
    )
    mixed = stream(seed, "mixing").permutation(len(states))  # Held-out stretches must not be whole levels.
    continues = np.zeros(len(states), bool)
    return Log(states[mixed], following[mixed], indices[mixed], system.actions, continues, inputs=inputs[mixed])


@dataclass(frozen=True)
class _StepInMode:
    """The step function from points of the continuous axes in one mode. It returns the `kept` axes."""

    simulator: Simulator
    modes: Modes
    mode: int
    kept: Sequence[int]

    def __call__(self, points: Floats, action: str | None, rng: np.random.Generator) -> Floats:
        return self.simulator.unfolded(self.modes.states(points, self.mode), rng)[:, self.kept]

    @property
    def source(self) -> object:
        return self.simulator.identity, self.mode


@dataclass(frozen=True, kw_only=True)
class ContinuousSystem(System):
    """The continuous axes of a `whole` system. `origins` has the action and the mode that each step is taken from."""

    whole: System
    origins: Sequence[tuple[int, int]]

    @classmethod
    def of(cls, whole: System, names: Sequence[str], origins: Sequence[tuple[int, int]] = ()) -> "ContinuousSystem":
        modes, edges = whole.modes, edges_along(whole.edges, whole.modes)
        place = modes.continuous.index
        continuous = replace(
            whole,
            axes=modes.continuous_axes,
            domain=edges.domain,
            kinds=edges.kinds,
            actions=tuple(names),
            copies={place(axis): place(source) for axis, source in whole.copies.items()},
            deterministic=tuple(map(place, whole.deterministic)),
            discrete={},
            switching=None,
            ties={},
            log=None,
            drawn=(),
        )
        return cls(**vars(continuous), whole=replace(whole, log=None, drawn=()), origins=origins)

    def inputs_at(self, action: int, states: Floats) -> Floats:
        whole_action, mode = self.origins[action]
        return self.whole.inputs_at(whole_action, self.whole.modes.states(states, mode))

    def simulator(self, action: int) -> Simulator:
        (whole_action, mode), modes = self.origins[action], self.whole.modes
        step = _StepInMode(self.whole.simulator(whole_action), modes, mode, modes.continuous)
        return Simulator(step, self.actions[action], self.edges)

    def without_code(self) -> System:
        return replace(super().without_code(), whole=self.whole.without_code())  # type: ignore[call-arg]
