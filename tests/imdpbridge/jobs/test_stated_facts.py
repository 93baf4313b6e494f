"""What a result and its errors say of the method."""

import pickle

import numpy as np
import pytest

from abstraction.facts import Advice, Assumes, Assumption, Obstacle, Refusal, Remedy
from abstraction.methods.table import METHODS, Method
from abstraction.runtime.errors import NotSharpened
from imdpbridge import InputError, Result, Study, run
from imdpbridge._jobs.answer import sizes_for

LINE = {"state": {"x": [-1, 1]}, "grid": {"cells": 4}, "property": "P=? [ X x>=0 ]"}


def recorded():
    noise = np.random.default_rng(0).normal(0, 0.2, (2000, 1))
    return Study(**LINE, system={"model": {"A": 0.5, "noise": {"data": noise}}}, abstraction={"sharpen": False})


def test_recorded_noise_claims_no_lipschitz_bound():
    result = run(recorded(), workers=1)
    assert result.guarantee == "confidence" and "Lipschitz" not in repr(result)


def test_the_method_model_asks_for_any_distribution():
    with pytest.raises(InputError, match="needs a stated mean with a distribution of noise"):
        run(recorded(), method="model", workers=1)


def test_a_new_method_has_sample_sizes(monkeypatch):
    monkeypatch.setitem(METHODS, "new", Method("abstraction.methods.npe.build", ("simulator",)))
    assert sizes_for("new", 4500) == [500, 1500, 4500]


def test_users_get_plain_strings(tmp_path):
    result = run(recorded(), workers=1, out=tmp_path)
    for one in (result, Result.load(tmp_path)):
        texts = [one.guarantee, one.model.guarantee, *one.assumptions, one.width["advice"], one.sharpening["reason"]]
        assert {type(text) for text in texts} == {str}
    assert {stored.kind for stored in one.model._guarantee.assumptions} == {Assumes.TEXT}


@pytest.mark.parametrize("fact", [Assumption(Assumes.TEXT, "{braces}"), Advice(Remedy.MORE_RUNS, 1000, 4000)])
def test_a_fact_reaches_a_worker_with_its_kind_and_numbers(fact):
    sent = pickle.loads(pickle.dumps(fact))
    assert (sent, sent.kind, sent.values) == (fact, fact.kind, fact.values)


def test_a_refusal_comes_back_from_a_worker():
    failure = pickle.loads(pickle.dumps(NotSharpened(Refusal(Obstacle.SHORT_LOG, 3, 100))))
    assert (failure.refusal.kind, failure.refusal.values) == (Obstacle.SHORT_LOG, (3, 100))
