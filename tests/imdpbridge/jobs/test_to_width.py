"""`abstraction.width`, the advice, and the short summary."""

import re

import pytest
from scipy.stats import norm

import imdpbridge
from imdpbridge import InputError, Result, Study
from imdpbridge._jobs.answer import sizes_for
from imdpbridge._views.summaries import at_a_glance

KEYS = {
    "property": 'P=? [ X "goal" ]',
    "state": {"x": (0, 2)},
    "grid": {"cells": 8},
    "regions": {"goal": {"x": (0, 0.5)}},
    "starts": {"a": {"x": 1}},
    "system": {"simulator": lambda x, action, rng: 0.5 * x + 0.5 * rng.standard_normal(x.shape)},
    "lipschitz": {"slope": 0.5, "curvature": 0},
}
TRUTH = norm.cdf(0) - norm.cdf(-1)


def run(out=None, starts=KEYS["starts"], **abstraction):
    given = {"method": "additive", "samples": 10**6, "start_runs": 0} | abstraction
    return imdpbridge.run(Study(**KEYS | {"starts": starts}, abstraction=given), out=out)


def width_of(result):
    return result.starts["a"]["upper"] - result.starts["a"]["lower"]


def test_it_stops_at_the_width_and_each_size_has_its_part_of_the_risk(tmp_path):
    result = run(tmp_path, width=0.03)
    search = result.details["sample_sizes"]
    *earlier, last = search["tried"]
    assert width_of(result) == last["width"] <= 0.03 < min(one["width"] for one in earlier)
    assert last["samples"] < 10**6 and result.starts["a"]["lower"] <= TRUTH <= result.starts["a"]["upper"]
    assert result.details["confidence"] == result.model._guarantee.confidence == 0.95
    plain = run(samples=last["samples"], confidence=1 - 0.05 / len(search["sizes"]))
    assert plain.starts["a"] == pytest.approx(result.starts["a"], abs=1e-12)
    again = Result.load(tmp_path).ask(KEYS["property"])
    assert again.starts["a"] == pytest.approx(result.starts["a"], abs=1e-12) and again.details["confidence"] == 0.95


def test_the_samples_that_it_asks_for_reach_the_width():
    short = run(width=0.01, samples=20_000)
    (needed,) = re.findall(r"About ([\d,]+) samples would reach it", " ".join(short.warnings))
    assert width_of(short) > 0.01 and short.details["sample_sizes"]["tried"][-1]["samples"] == 20_000
    # The estimate is from two noisy widths, so it gets a factor of two.
    assert width_of(run(samples=2 * int(needed.replace(",", "")))) <= 0.01


def test_where_samples_cannot_reach_it_the_warning_names_what_would():
    result = run(width=0.01, starts={"a": {"x": (0.5, 1.5)}})
    assert any("More samples alone would not" in one and "a box" in one for one in result.warnings)


@pytest.mark.parametrize("most", [1, 500, 1500, 10**5, 10**12])
def test_the_sizes_rise_to_the_most(most):
    sizes = sizes_for("npe", most)
    assert sizes == sorted(set(sizes)) and sizes[-1] == most and len(sizes) <= 8


def test_a_width_needs_a_start():
    with pytest.raises(InputError, match="the study has none"):
        run(width=0.1, starts={})


def test_a_command_that_does_not_sample_up_to_the_width_says_so(caplog):
    imdpbridge.build(Study(**KEYS, abstraction={"method": "additive", "samples": 2000, "width": 0.01}))
    assert "Only run and sweep sample up to abstraction.width" in caplog.text


def test_advice_has_a_number_and_is_not_given_to_one_who_followed_it():
    without, named = run(starts={}), run()
    assert "[starts]" in without.width["advice"] and "[starts]" not in named.width["advice"]
    assert re.search(r"0\.\d", without.width["advice"]) and "4,000,000" in named.width["advice"]


def test_the_short_summary_has_the_answer_its_guarantee_and_the_warnings():
    result = run(width=0.001, samples=5000)
    names = re.findall(r"^  (\w+)", at_a_glance(result), re.MULTILINE)
    assert (
        names[:4] == ["From", "Guarantee", "Warning", "Assumes"] and "Tested" not in names and "Tested" in repr(result)
    )
