"""The studies that a release is recorded with. Tests read the recorded copies."""

LINE = {"state": {"x": [0, 2]}, "grid": {"cells": 4}, "regions": {"goal": {"x": [0.75, 1.5]}}}
REACH = 'Pmax=? [ F<=2 "goal" ]'
STEERED = {"A": 0.5, "b": {"left": 0, "right": 0.3}, "covariance": 0.09}
SIMULATED = {"actions": ["left", "right"], "simulator": "plants.py:drift"}

# One for each kind of stored result.
RESULTS = {
    "exits": {
        "property": ['Pmax>=0.5 [ !"ditch" U<=2 "home" ]', 'Pmin=? [ F "ditch" ]'],
        "outside": "unknown",
        "state": {"x": [0, 2]},
        "grid": {"edges": {"x": [0, 0.4, 1, 1.3, 2]}},
        "regions": {"home": {"x": [1.5, 9]}, "ditch": {"x": [-9, 0.25]}},
        "starts": {"gate": {"x": 0.9}, "yard": {"x": [0.5, 1.2]}},
        "system": {"model": STEERED},
        "abstraction": {"start_runs": 100},
    },
    "inputs": {
        "property": "Pmax=? [ G<=2 (x - 1)^2 <= 0.5 ]",
        **LINE,
        "regions": {"near zero": "abs(x) < 0.3"},
        "system": {
            "inputs": {"force": {"range": [-1, 1], "levels": 3}},
            "model": {"A": 0.8, "B": 0.3, "covariance": 0.09},
        },
        "abstraction": {"budget": 0.001},
    },
    "rewards-and-memory": {
        "property": ['Pmax=? [ F<=3 ("goal" & (F<=2 x<0.5)) ]', 'R{"fuel"}min=? [ C<=2 ]', 'Rmin=? [ F "goal" ]'],
        **LINE,
        "rewards": {"fuel": {"left": "0", "right": "1 + x"}},
        "system": {"model": STEERED},
    },
    "equations": {
        "property": 'Pmax=? [ F<=k "goal" ]',
        **LINE,
        "constants": {"k": 2, "gain": [0.49, 0.51]},
        "system": {
            "model": {
                "next": {"x": {"left": "gain * x", "right": "gain * x + 0.3"}},
                "noise": {"x": {"distribution": "laplace", "scale": 0.2}},
            }
        },
        "abstraction": {"budget": 0.001},
    },
    "staged": {
        "property": REACH,
        **LINE,
        "system": {"model": STEERED},
        "abstraction": {"form": "staged", "entries": 500},
    },
    "no-model": {
        "property": 'P=? [ F<=2 "goal" ]',
        **LINE,
        "grid": {"cells": 400},
        "system": {"model": {"A": 0.5, "covariance": 1}},
        "abstraction": {"form": "flat"},
    },
    "wrapped": {
        "property": 'P=? [ F<=2 "goal" ]',
        **LINE,
        "state": {"x": {"range": [0, 2], "edge": "wrap"}},
        "system": {"model": {"A": 1, "b": 0.7, "covariance": 0}},
        "abstraction": {"budget": 0.001},
    },
    "clipped": {
        "property": 'P=? [ G<=2 "goal" ]',
        "state": {"x": [0, 2], "y": {"range": [0, 1], "edge": "clip"}},
        "grid": {"cells": [3, 2]},
        "regions": {"goal": {"x": [0.25, 1.5]}},
        "system": {"model": {"A": [[0.5, 0.3], [0, 0.5]], "covariance": [[0.5, 0], [0, 0.25]]}},
    },
    "whole-runs": {
        "property": REACH,
        **LINE,
        "system": SIMULATED,
        "abstraction": {"method": "empirical", "samples": 8000, "run_steps": 50000},
        "lipschitz": {"variation": 0.7},
    },
    "npe": {"property": REACH, **LINE, "system": SIMULATED, "abstraction": {"samples": 1000, "bootstrap": 20}},
    "network": {
        "property": 'P=? [ F<=2 "goal" ]',
        "state": {"x": [-1, 1], "y": [-1, 1]},
        "grid": {"cells": 2},
        "regions": {"goal": {"x": [0, 1]}},
        "networks": {"policy": "policy.onnx"},
        "definitions": {"push": "0.1 * policy(x, y)"},
        "system": {
            "model": {
                "next": {"x": "0.5 * x + push", "y": "0.5 * y"},
                "error": {"x": 0.01},
                "covariance": [[0.25, 0], [0, 0.25]],
            }
        },
        "abstraction": {"budget": 0.03},
    },
    "long-run": {
        "property": [
            'Pmax=? [ G (x<0.5 => F "goal") ]',
            'Smax=? [ "goal" ]',
            'R{"fuel"}min=? [ Cdiscount=0.5 ]',
            'Pmin=? [ HOA: { "often.hoa", "a" -> "goal" } ]',
        ],
        **LINE,
        "state": {"x": {"range": [0, 2], "edge": "clip"}},
        "rewards": {"fuel": {"left": "2 - x", "right": "1 + x"}},
        "system": {"model": STEERED},
        "abstraction": {"budget": 0.03},
    },
    "log": {
        "property": 'P=? [ F<=2 "goal" ]',
        **LINE,
        "system": {"data": "log.csv"},
        "abstraction": {"bootstrap": 20, "budget": 0.001},
    },
}
OFTEN = """HOA: v1
States: 1
Start: 0
AP: 1 "a"
Acceptance: 1 Inf(0)
--BODY--
State: 0
[0] 0 {0}
[!0] 0
--END--
"""


def _with(**tables):
    return {"property": REACH, **LINE, "system": SIMULATED} | tables


# With those above, these use every key, and every word that a key may hold.
OTHER_KEYS = [
    _with(version=1, seed=3, outside="absorbing", state={"x": {"range": [0, 2], "edge": "leave"}}, grid={"width": 0.5}),
    _with(grid={"error": 0.1}, lipschitz={"bound": 2}),
    _with(system={"simulator": "plants.py:push", "inputs": {"u": {"values": [0, 1]}}, "controller": "plants.py:brake"}),
    _with(system={"simulator": "plants.py:push", "inputs": {"u": [0, 1]}}),
    _with(system={"model": [{"mean": "plants.py:sway", "slope": 1, "curvature": 1, "covariance": 1, "weight": 1}]}),
    _with(
        state={"x": [0, 2], "before": {"range": [0, 2], "previous": "x"}},
        system={"data": "log.csv", "columns": {"x": "X"}, "ignore": ["note"], "decimal": ",", "encoding": "cp1251"},
    ),
    _with(system=SIMULATED | {"data": ["log.csv"], "decimal": "."}, abstraction={"source": "data"}),
    _with(abstraction={"source": "simulator", "samples": {"npe": 1e3, "empirical": 1e4}, "confidence": 0.9}),
    _with(system={"data": "log.csv"}, abstraction={"history": "auto"}, starts={"a": {"x": 1, "past": {"x": [0.5]}}}),
    _with(
        state={"x": [0, 2], "valve": {"values": ["shut", "open"]}},
        system={"model": {"next": {"x": "x / 2", "valve": "x > 1 ? open : shut"}, "covariance": 1, "weight": "1"}},
        starts={"a": {"x": 1, "valve": "open"}},
    ),
    _with(system={"data": "log.csv", "missing": ["MM", -999], "skip": [2]}),
    _with(networks={"policy": {"file": "policy.onnx", "output": "17"}}),
    _with(starts={"a": {"x": 1}}, abstraction={"width": 0.1}),
    _with(system=SIMULATED | {"depends_on": {"x": ["x"]}}),
    _with(abstraction={"rule": "chebyshev", "error": 0.1, "sharpen": False}),
    _with(abstraction={"rule": "binomial", "form": "auto"}),
    *(_with(abstraction={"method": method}) for method in ("npe", "model")),
    _with(abstraction={"method": "additive", "samples": {"additive": 1e4}}, lipschitz={"slope": 1, "curvature": 0}),
    _with(system={"model": {"A": 0.5, "noise": {"data": "gusts.csv"}}}),
    *(_with(abstraction={"mean": mean}) for mean in ("auto", "linear", "none", "regressor.py:forest")),
    *(_with(abstraction={"bandwidth": rule}) for rule in ("cv", "scott", "rate-optimal", 0.1, [0.1, [0.2]])),
    *(
        _with(abstraction={"kernel": kernel})
        for kernel in ("gaussian", "uniform", "triangle", "epanechnikov", "quartic", "triweight")
    ),
    _with(lipschitz={"samples": 1e3, "repeats": 2, "density_bound": 1, "third_derivative_bound": 1}),
    _with(lipschitz={"state": {"x": [1, 1]}, "next_state": {"x": [0, 1]}, "depends_on": {"x": ["x"]}}),
    *(_with(lipschitz={"edges": edges, "bandwidth_scale": 1}) for edges in ("pad", "correct", "printed")),
]
