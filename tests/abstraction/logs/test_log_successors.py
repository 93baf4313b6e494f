"""An array with twice as many columns as axes holds transitions only if its rows show that."""

import numpy as np
import pytest
import scipy.io
from logged import wandering
from scipy.signal import lfilter

from abstraction.logs.read import read_log
from imdpbridge import InputError

ROWS = 1200
PATH, OTHER = wandering(ROWS + 8), wandering(ROWS, 1)
NOISE, STARTS = np.random.default_rng(2).normal(size=(2, ROWS))
CHAIN = np.column_stack([PATH[:ROWS], PATH[1 : ROWS + 1]])


def stepped(starts):
    return np.column_stack([starts, 0.8 * starts + 0.3 * NOISE])


def driven(inputs, pole=0.8):
    return np.column_stack([inputs, lfilter([0, 1], [1, -pole], inputs + 0.3 * NOISE)])


TRANSITIONS = {
    "a trajectory": CHAIN,
    "a few rows": CHAIN[:4],
    "rounded": CHAIN.round(),
    "episodes of two steps": CHAIN[np.arange(ROWS) % 3 > 0],
    "missing rows": np.where(np.arange(ROWS)[:, None] % 50 == 0, np.nan, CHAIN),
    "environments in turn": CHAIN.reshape(8, -1, 2).transpose(1, 0, 2).reshape(-1, 2),
    "shuffled": np.random.default_rng(3).permutation(CHAIN),
    "random starts": stepped(STARTS),
    "sorted starts": stepped(np.sort(STARTS)),
    "a grid of starts": stepped(np.repeat(np.linspace(-2, 2, 12), 100)),
    "a grid again and again": stepped(np.tile(np.linspace(-2, 2, 12), 100)),
    "two axes": np.column_stack([STARTS, STARTS[::-1], STARTS[::-1] + NOISE, NOISE[::-1] - STARTS]),
}
SIGNALS = {
    "a white input": driven(STARTS),
    "a slow input": driven(OTHER),
    "a step input": driven(np.repeat(STARTS[:12], 100)),
    "a delay": driven(STARTS, 0),
    "an output and its input": driven(STARTS)[:, ::-1],
    "a time and a state": np.column_stack([np.arange(ROWS) / 100, OTHER]),
    "two sensors": np.column_stack([OTHER, OTHER + 0.1 * NOISE]),
    "two coarse sensors": np.column_stack([OTHER + STARTS, OTHER + NOISE]).round(),
    "two states": np.column_stack([PATH[:ROWS], OTHER]),
    "unrelated noise": np.column_stack([STARTS, NOISE]),
    "the next state first": CHAIN[:, ::-1],
    "too few rows": stepped(STARTS)[:10],
}


@pytest.mark.parametrize("name", TRANSITIONS)
def test_transitions_are_taken(name, caplog):
    array = TRANSITIONS[name]
    log = read_log(array, ["x", "y"][: array.shape[1] // 2], None)
    assert np.array_equal(np.hstack([log.states, log.following]), array[np.isfinite(array[:, 0])])
    assert "read as the states, then the next states" in caplog.text


@pytest.mark.parametrize("name", SIGNALS)
def test_other_signals_are_refused(name, tmp_path):
    array = SIGNALS[name]
    scipy.io.savemat(tmp_path / "rig.mat", {"rig": array})
    np.save(tmp_path / "rig.npy", array)
    for data in (array, *tmp_path.iterdir()):
        with pytest.raises(InputError, match="2 columns have no names, and do not seem to be states and then next"):
            read_log(data, ["x"], None)
    assert len(read_log({"states": array[:, 0], "next_states": array[:, 1]}, ["x"], None).states) == len(array)
