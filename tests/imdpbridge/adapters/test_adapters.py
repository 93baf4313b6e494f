import gymnasium
import numpy as np
import pytest

from imdpbridge import InputError, Study, build, gymnasium_simulator, one_at_a_time, run


def test_a_function_of_one_state_gives_the_model_that_one_of_many_does():
    def step(x, u, rng):
        return 0.5 * x + u + rng.standard_normal(x.shape)

    def model_of(simulator):
        system = {"simulator": simulator, "inputs": {"u": [0, 1]}}
        return build(Study(state={"x": [0, 2]}, grid={"cells": 5}, system=system, abstraction={"samples": 600}))

    def single(x, u, rng):
        assert x.shape == u.shape == (1,)
        return step(x, u, rng)

    assert np.array_equal(model_of(one_at_a_time(single)).row(2, 1), model_of(step).row(2, 1))


@pytest.mark.parametrize(
    ("name", "action", "own"),
    [
        ("Pendulum-v1", np.array([[1.5]]), np.array([1.5])),
        ("CartPole-v1", "1", 1),
        ("MountainCar-v0", np.array([[2.0]]), 2),
    ],
)
def test_a_step_is_that_of_the_real_environment(name, action, own):
    environment = gymnasium.make(name)
    environment.reset(seed=3)
    state = np.array(environment.unwrapped.state)
    environment.step(own)
    stepped = gymnasium_simulator(name)(state[None], action, np.random.default_rng(0))
    assert stepped[0] == pytest.approx(np.array(environment.unwrapped.state), abs=1e-7)


@pytest.mark.slow
def test_cart_pole_is_verified_though_it_has_no_noise():
    state = {"x": [-1, 1], "v": [-1, 1], "a": [-0.1, 0.1], "w": [-1, 1]}
    system = {"simulator": gymnasium_simulator("CartPole-v1"), "actions": ["1"]}
    keys = {"state": state, "grid": {"cells": 4}, "system": system, "abstraction": {"samples": 3000, "budget": 0.05}}
    result = run(Study(**keys, property="P=? [ X w<-0.1 ]"), checker="bundled")
    # A push to the right takes about 0.29 off the pole's speed.
    lower, upper = result.at([[0, 0, 0, -0.3], [0, 0, 0, 0.85]])
    assert lower[0] > 0.99 and upper[1] < 0.01


class Forgetful(gymnasium.Env):
    action_space = gymnasium.spaces.Discrete(2)

    def reset(self, seed=None):
        self.state, self.wear = np.zeros(1), 0.0

    def step(self, action):
        self.wear += 1
        self.state = self.state + self.wear


@pytest.mark.parametrize(
    ("simulator", "states", "action", "message"),
    [
        (gymnasium_simulator(Forgetful()), 1, "0", "keeps more state than that"),
        (gymnasium_simulator(Forgetful(), attribute="x"), 1, "0", "keeps no 'x'"),
        (gymnasium_simulator("Pendulum-v1"), 3, "0", "state has 2 numbers"),
        (gymnasium_simulator("Pendulum-v1"), 2, np.full((2, 1), 3.0), "takes Box"),
        (gymnasium_simulator("CartPole-v1"), 4, "left", "takes Discrete"),
    ],
)
def test_an_environment_that_does_not_fit_is_refused(simulator, states, action, message):
    with pytest.raises(InputError, match=message):
        simulator(np.zeros((2, states)), action, np.random.default_rng(0))
