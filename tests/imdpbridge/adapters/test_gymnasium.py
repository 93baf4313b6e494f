"""Gymnasium environments that end, have wrappers, hide parameters, or travel to workers."""

import pickle
import sys
import threading
from types import SimpleNamespace

import cloudpickle
import gymnasium
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from gymnasium.utils import EzPickle

from abstraction.runtime import parallel
from imdpbridge import InputError, Study, gymnasium_simulator, run

STATES = np.linspace(-1, 1, 200)[:, None]


def stepped(simulator, action="1", states=STATES, seed=0):
    simulator = simulator if callable(simulator) else gymnasium_simulator(simulator)
    action = action if isinstance(action, str) else np.tile(np.array(action, dtype=float), (len(states), 1))
    return simulator(states, action, np.random.default_rng(seed))


class Drift(gymnasium.Env):
    observation_space = spaces.Box(-9, 9, (1,), np.float64)
    action_space = spaces.Discrete(2)
    gain, spread = 0.5, 0.0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.np_random.uniform(-1, 1, 1)
        return self.state, {}

    def step(self, action):
        self.state = self.state + self.gain * np.sum(action) + self.spread * self.np_random.standard_normal()
        return self.state, 0.0, False, False, {}


class Resting(Drift):
    """It stands still once its episode has ended. `flag` is the place of `terminated` or of `truncated`."""

    def __init__(self, flag=2):
        self.flag = flag

    def reset(self, *, seed=None, options=None):
        self.done = False
        return super().reset(seed=seed)

    def step(self, action):
        if not self.done:
            super().step(action)
            self.done = bool(self.state[0] > 1.45)
        return self.state, 0.0, self.done and self.flag == 2, self.done and self.flag == 3, {}


def study_of(simulator, samples=4000):
    keys = {"property": "P=? [ X x>0.25 ]", "state": {"x": [-1, 1]}, "grid": {"cells": 40}}
    abstraction = {"samples": samples, "budget": 0.05, "bootstrap": 20}
    return Study(**keys, system={"simulator": simulator, "actions": ["1"]}, abstraction=abstraction)


def test_an_environment_that_rests_after_its_episode_gets_the_right_bounds():
    lower, upper = run(study_of(gymnasium_simulator(Resting(), noise=0.05)), checker="bundled").at([[0.01]])
    assert lower[0] > 0.99 and upper[0] >= 1 - 1e-7  # The limit lies 5.2 deviations below the mean.


@pytest.mark.parametrize("flag", [2, 3])
def test_each_end_of_an_episode_is_followed_by_a_reset(flag):
    environment = Resting(flag)
    environment.reset()
    while not environment.done:
        environment.step(1)
    assert np.array_equal(stepped(environment, states=STATES[::-1]), STATES[::-1] + 0.5)


def test_resets_leave_the_noise_to_the_seed():
    environment = Resting()
    environment.spread = 0.1
    simulator, states = gymnasium_simulator(environment), np.ones((300, 1))
    for seed in (1, 2, 1):
        noise = np.random.default_rng(seed).standard_normal(states.shape)
        assert np.array_equal(stepped(simulator, states=states, seed=seed), 1.5 + 0.1 * noise)


class Drawing(Drift):
    """Each episode has a wind of its own, which blows only beyond 0.5."""

    def __init__(self, draw):
        self.draw, self.air = draw, SimpleNamespace(wind=0.0)

    def reset(self, *, seed=None, options=None):
        outcome = super().reset(seed=seed)
        self.air.wind = self.draw(self)
        return outcome

    def step(self, action):
        self.state = self.state + self.air.wind * (self.state > 0.5)
        return super().step(action)


@pytest.mark.parametrize(
    "draw", [lambda env: env.np_random.uniform(), lambda env: np.random.uniform(), lambda env: env.air.wind + 0.01]
)
def test_a_parameter_that_each_reset_changes_is_refused(draw):
    with pytest.raises(InputError, match=r"reset\(\) draws or changes \(see 'air.wind'\)"):
        stepped(Drawing(draw))


def test_a_reset_may_draw_what_no_step_depends_on():
    environment = Drawing(lambda env: env.np_random.uniform())
    assert np.array_equal(stepped(environment, states=STATES - 1), STATES - 1 + 0.5)


def test_a_setting_that_a_reset_would_overwrite_is_refused_and_kept():
    environment = Drawing(lambda env: 0.25)
    environment.reset()
    simulator, start = gymnasium_simulator(environment), environment.state.copy()
    environment.air.wind = 2.0
    stepped(simulator, states=STATES - 1)
    for _ in range(2):
        with pytest.raises(InputError, match=r"overwrites 'air.wind', which was '2.0'"):
            stepped(simulator)
    assert environment.air.wind == 2 and environment.state == start


def test_a_value_from_before_the_first_reset_gets_a_warning(caplog):
    assert stepped(Drawing(lambda env: 0.25))[-1] == 1.75
    assert "overwrites 'air.wind'" in caplog.text


def test_a_setting_counts_from_the_next_call_on():
    environment = gymnasium.make("Pendulum-v1")
    simulator, state = gymnasium_simulator(environment), np.array([[1.0, 0.0]])
    assert stepped(simulator, [0], state)[0, 1] > 0.5
    environment.unwrapped.g = 0.0
    assert stepped(simulator, [0], state)[0, 1] == 0


@pytest.mark.parametrize(
    ("space", "inputs", "expected"),
    [
        (spaces.Box(-0.1, 0.1, (1,)), [0.1], np.array([0.1], np.float32)),
        (spaces.Box(-1, 1, ()), [0.5], np.array(0.5, np.float32)),
        (spaces.Box(0, 9, (2, 1), np.int32), [1, 2], np.array([[1], [2]], np.int32)),
        (spaces.Discrete(3, start=-1), [-1], -1),
        (spaces.MultiDiscrete([2, 3]), [1, 2], np.array([1, 2])),
        (spaces.MultiBinary(2), [1, 0], np.array([1, 0], np.int8)),
        (spaces.Tuple([spaces.Discrete(2), spaces.Box(0, 1, (2,))]), [1, 0.5, 1], (1, np.array([0.5, 1], np.float32))),
    ],
)
def test_an_action_has_the_type_of_its_space(space, inputs, expected):
    seen = []

    class Watching(Drift):
        action_space = space

        def step(self, action):
            seen.append(action)
            return super().step(0)

    stepped(Watching(), inputs)
    assert repr(seen[0]) == repr(expected) and all(map(space.contains, seen))


@pytest.mark.parametrize(
    ("space", "inputs", "message"),
    [
        (spaces.MultiDiscrete([2, 3]), [1, 1.5], "takes MultiDiscrete"),
        (spaces.MultiBinary(1), [257], "takes MultiBinary"),
        (spaces.Box(-np.inf, np.inf, (1,)), [1e300], "takes Box"),
        (spaces.Tuple([spaces.Discrete(2)] * 2), [1], "takes Tuple"),
        (spaces.Dict(throttle=spaces.Discrete(2), brake=spaces.Discrete(2)), [1, 0], "TransformAction"),
    ],
)
def test_an_action_outside_its_space_is_refused(space, inputs, message):
    environment = Drift()
    environment.action_space = space
    with pytest.raises(InputError, match=message):
        stepped(environment, inputs)


def test_an_environment_may_change_its_action_in_place():
    class Doubling(Drift):
        action_space = spaces.Box(-1, 1, (1,))

        def step(self, action):
            action *= 2
            return super().step(action)

    assert np.array_equal(stepped(Doubling(), [1]), STATES + 1)


class Skipping(gymnasium.Wrapper):
    def step(self, action):
        outcome = self.env.step(action)
        return outcome if outcome[2] or outcome[3] else self.env.step(action)


class Sticking(gymnasium.ActionWrapper):
    def reset(self, **options):
        self.last = None
        return super().reset(**options)

    def action(self, action):
        if self.last is None or self.np_random.uniform() > 0.25:
            self.last = action
        return self.last


class Heavier(gymnasium.Wrapper):
    def reset(self, **options):
        outcome = super().reset(**options)
        self.unwrapped.gain = self.np_random.uniform()
        return outcome


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: wrappers.RescaleAction(env, np.float32(0), np.float32(1)),
        lambda env: wrappers.ClipAction(wrappers.TransformAction(env, lambda a: -a, env.action_space)),
        lambda env: wrappers.FrameStackObservation(Skipping(wrappers.NormalizeObservation(env)), 2),
        lambda env: wrappers.MaxAndSkipObservation(env, 3),
    ],
)
def test_wrappers_act_as_they_do_on_the_real_environment(wrap):
    environment = wrap(gymnasium.make("Pendulum-v1"))
    states, expected, layers = np.hstack([STATES, STATES]), [], str(environment)
    for state in states:
        environment.reset(seed=0)
        environment.unwrapped.state = state.copy()
        environment.step(np.array([0.25], np.float32))
        expected.append(environment.unwrapped.state)
    assert np.array_equal(stepped(environment, [0.25], states), expected)
    assert str(environment) == layers


def test_a_time_limit_does_not_cut_a_repeated_action_short():
    assert np.array_equal(stepped(Skipping(wrappers.TimeLimit(Drift(), 3))), STATES + 0.5 + 0.5)


class Latching(Drift):
    def reset(self, **options):
        self.gain = 0.5
        return super().reset(**options)

    def step(self, action):
        if 0 < self.state[0] < 0.02:
            self.gain = 0.0
        return super().step(action)


class SelfSeeding(Drift):
    """Every step ends an episode, so a seeded reset would hand each one the same noise."""

    def reset(self, *, seed=None, options=None):
        self.rng = np.random.default_rng(seed)
        return super().reset(seed=seed)

    def step(self, action):
        self.state = self.state + self.rng.standard_normal()
        return self.state, 0.0, True, False, {}


@pytest.mark.parametrize(
    ("environment", "message"),
    [
        (wrappers.StickyAction(Drift(), 0.001), "StickyAction may repeat"),
        (wrappers.Autoreset(Resting()), "Autoreset jumps"),
        (Sticking(Drift()), r"keeps more state than that \(see 'last'\)"),
        (Heavier(Drift()), r"reset\(\) draws or changes \(see 'gain'\)"),
        (Latching(), "keeps more state than that"),
        (SelfSeeding(), "does not fix the environment's next step"),
        ("Pendulu-v1", "cannot make 'Pendulu-v1'"),
        (gymnasium.vector.SyncVectorEnv([Drift]), "a single environment"),
    ],
)
def test_a_step_that_the_state_does_not_decide_is_refused(environment, message):
    with pytest.raises(InputError, match=message):
        stepped(environment)


class Rebuilt(Resting, EzPickle):
    def __init__(self):
        Resting.__init__(self)
        EzPickle.__init__(self)
        self.lock, self.move = threading.Lock(), super().step

    def step(self, action):
        with self.lock:
            return self.move(action)


def changed_after_construction():
    environment = Rebuilt()
    simulator = gymnasium_simulator(Skipping(environment), noise=0.05)
    environment.gain, environment.spread = 0.25, 0.1
    return simulator


@pytest.mark.parametrize("module", [pickle, cloudpickle])
def test_a_pickle_holds_what_ezpickle_leaves_out(module):
    simulator = changed_after_construction()
    before_use = module.dumps(simulator)
    expected = stepped(simulator)
    for packed in (before_use, module.dumps(simulator)):
        assert np.array_equal(stepped(pickle.loads(packed)), expected)


@pytest.mark.slow
def test_processes_and_a_cluster_get_the_environment_as_it_was_left(monkeypatch, tmp_path):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(parallel, "_SECONDS_WORTH_PROCESSES", 0)
    study, options = study_of(changed_after_construction(), 1500), {"checker": "bundled", "sharpen": False}
    alone = run(study, workers=1, **options)
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path, "silence_logs": 50}
    cloudpickle.register_pickle_by_value(sys.modules[__name__])  # Workers need not be able to import the tests.
    try:
        with distributed.LocalCluster(protocol="tcp", n_workers=1, processes=False, **local) as cluster:
            others = [run(study, workers=2, **options), run(study, cluster=cluster, **options)]
    finally:
        cloudpickle.unregister_pickle_by_value(sys.modules[__name__])
    for other in others:
        assert np.array_equal(other.lower, alone.lower) and other.warnings == alone.warnings


def test_an_environment_travels_to_where_its_name_is_unknown():
    gymnasium.register("Drift-v0", Drift)
    simulator = gymnasium_simulator("Drift-v0")
    expected = stepped(simulator)
    del gymnasium.registry["Drift-v0"]
    assert np.array_equal(stepped(pickle.loads(pickle.dumps(simulator))), expected)
