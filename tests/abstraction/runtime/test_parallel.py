import os
import signal
import time
from functools import partial

import numpy as np
import pytest
import truth

from abstraction.runtime import parallel
from imdpbridge import InputError, Study, build, lipschitz, run

ABSTRACTIONS = {"npe": {"samples": 3000, "bootstrap": 20, "budget": 0.1}, "empirical": {"samples": 200_000}}


def study_of(step, method="empirical"):
    keys = truth.SWITCHED.keys([4, 4]) | {"abstraction": {"method": method, **ABSTRACTIONS[method]}}
    return Study(**keys, lipschitz={"bound": 0.1, "samples": 5000, "repeats": 4}).updated(system={"simulator": step})


def portable():
    """A simulator that workers can run without importing the tests."""
    matrices = {action: np.transpose(matrix) for action, matrix in truth.MATRICES.items()}
    return lambda x, action, rng: x @ matrices[action] + rng.standard_normal(x.shape)


def same(first, second):
    return np.array_equal(first.lower, second.lower) and np.array_equal(first.upper, second.upper)


@pytest.fixture
def eager_processes(monkeypatch):
    monkeypatch.setattr(parallel, "_SECONDS_WORTH_PROCESSES", 0)


def dying_once(marker):
    step, parent = portable(), os.getpid()

    def dying(x, action, rng):
        if os.getpid() != parent and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return step(x, action, rng)

    return dying


@pytest.mark.slow
@pytest.mark.parametrize("method", ABSTRACTIONS)
def test_one_seed_gives_one_result_for_any_number_of_workers(method, eager_processes):
    study = study_of(portable(), method)
    alone = run(study, workers=1)
    assert same(alone, run(study, workers=3))
    assert not same(alone, run(study, workers=1, seed=5))


@pytest.mark.slow
def test_a_lost_process_is_replaced(eager_processes, tmp_path):
    result = run(study_of(dying_once(tmp_path / "died")), workers=2)
    assert "worker process was lost" in result.warnings[0]
    assert same(result, run(study_of(portable()), workers=1))


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_and_survives_a_lost_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path, "silence_logs": 50}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        for method in ABSTRACTIONS:
            study = study_of(dying_once(tmp_path / "died"), method)
            assert same(run(study, cluster=cluster.scheduler_address), run(study, workers=1))
        with distributed.Client(cluster) as client:
            assert lipschitz(study, cluster=client).estimate == lipschitz(study, workers=1).estimate
    assert (tmp_path / "died").exists()


@pytest.mark.slow
def test_interrupted_sampling_resumes_but_not_for_another_seed(tmp_path):
    calls, budget, plain = [], [61], portable()

    def step(x, action, rng):
        calls.append(len(x))
        if len(calls) > budget[0]:
            raise KeyboardInterrupt
        return plain(x, action, rng)

    def sampled(**options):
        calls.clear()
        return run(study_of(step), workers=1, **options), sum(calls)

    with pytest.raises(KeyboardInterrupt):
        sampled(out=tmp_path / "a")
    with pytest.raises(KeyboardInterrupt):
        sampled(out=tmp_path / "b")
    budget[0] = np.inf
    (whole, all_rows), (resumed, rows) = sampled(), sampled(out=tmp_path / "a")
    assert same(whole, resumed)
    assert all_rows - rows == 17 * 12_500  # Of 61 calls, 43 were probes, and the first chunk is always drawn again.
    assert not (tmp_path / "a" / ".imdpbridge-resume").exists()
    assert sampled(out=tmp_path / "b", seed=9)[1] == sampled(seed=9)[1]


def raising(x, action, rng):
    if action == "a2" and ((x[:, 0] > 1.5) & (x[:, 1] < 0.5)).any():
        raise ZeroDivisionError("stalled")
    return x + rng.standard_normal(x.shape)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (
            raising,
            r"at state \[1\.[5-9]\d*, 0\.[0-4]\d*\] with action 'a2': ZeroDivisionError: stalled \(test_parallel.py",
        ),
        (lambda x, a, rng: np.where(x > 1.5, np.nan, x), r"nan\] at state \[.*, 1\.[5-9]\d*\] with action 'a1'"),
        (lambda x, a, rng: x[:, 0], r"shape \(32,\) for 32 states, from \[.*action 'a1'"),
        (lambda x, a, rng: None, "no array"),
        (lambda x: x, "takes 1 positional argument"),
        (lambda x, a, rng: x + rng.standard_normal(2), "the same noise"),
        (lambda x, a, rng: x + np.random.default_rng(0).standard_normal(x.shape), "repeats the same noise"),
    ],
)
def test_a_faulty_simulator_is_reported_with_state_and_action(step, message):
    with pytest.raises(InputError, match=message):
        build(study_of(step))


@pytest.mark.slow
def test_a_simulator_may_change_its_argument():
    def in_place(x, action, rng):
        x[:] = portable()(x, action, rng)
        return x

    assert np.array_equal(build(study_of(in_place, "npe")).row(0), build(study_of(portable(), "npe")).row(0))


def keeping_state(wait):
    """It is right only if no second thread comes between its two halves."""
    held = {}

    def mean(x, action):
        held["x"] = x
        time.sleep(wait)
        return 0.9 * held["x"]

    return mean


def test_one_thread_at_a_time_enters_a_mean():
    keys = {"property": "P=? [ F<=2 x<1 ]", "state": {"x": [0, 4]}, "grid": {"cells": 1200}}
    study = Study(**keys, system={"model": {"mean": keeping_state(0.01), "slope": 0.9, "covariance": 0.09}})
    assert same(*(run(study, workers=count, checker="bundled", sharpen=False) for count in (1, 2)))


@pytest.mark.slow
def test_one_thread_at_a_time_enters_a_simulator_on_a_dask_worker(tmp_path):
    distributed, mean = pytest.importorskip("distributed"), keeping_state(0.02)
    study = study_of(lambda x, action, rng: mean(x, action) + rng.standard_normal(x.shape))
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path, "silence_logs": 50}
    with distributed.LocalCluster(
        protocol="tcp", n_workers=1, threads_per_worker=2, processes=False, **options
    ) as cluster:
        assert same(run(study, cluster=cluster), run(study, workers=1))


@pytest.mark.slow
def test_a_simulator_can_write_to_a_large_array_of_its_own_in_a_worker_process(eager_processes):
    plain = portable()

    def step(scratch, x, action, rng):
        scratch[: x.size] = plain(x, action, rng).ravel()
        return scratch[: x.size].reshape(x.shape)

    assert same(run(study_of(partial(step, np.zeros(500_000))), workers=2), run(study_of(plain), workers=1))


@pytest.mark.slow
def test_a_simulator_that_a_worker_would_get_wrong_stays_here(eager_processes, monkeypatch):
    monkeypatch.setattr(np, "shift_set_by_the_user", 0.5, raising=False)
    plain = portable()
    study = study_of(lambda x, action, rng: plain(x, action, rng) + getattr(np, "shift_set_by_the_user", 0))
    result = run(study, workers=2)
    assert "other steps in a worker" in result.warnings[0]
    assert same(result, run(study, workers=1))


@pytest.mark.parametrize("is_copied", [True, False])
def test_chunks_do_not_share_the_noise_of_a_generator_of_their_own(eager_processes, caplog, is_copied):
    own = np.random.default_rng(0)

    def job(number):
        return ((own if is_copied else np.random.default_rng()).random(3),)

    chunks = list(parallel.Workers(2).sample(job, 12, "Sampling", None))
    assert len(np.unique(chunks)) == 36
    assert ("runs in this process" in caplog.text) == is_copied
