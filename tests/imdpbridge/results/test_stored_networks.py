"""What a result and a sweep keep of a study's networks."""

import shutil
import sys
from dataclasses import asdict

import numpy as np
import pytest
from conftest import DATA, needs_storm

from abstraction.expressions.network import Layer, Network
from imdpbridge import InputError, Result, Study, run
from imdpbridge._jobs.sweep_plan import Combination, Finished
from imdpbridge._results.arrays import read_networks
from imdpbridge._study.study import spec_of

pytest.importorskip("onnx")


@pytest.fixture
def study(tmp_path):
    for name in ("torch.onnx", "torch.onnx.data"):
        shutil.copy(DATA / "networks" / name, tmp_path)
    return lambda asked="P=? [ X x>=0 ]": Study(
        property=asked,
        networks={"net": tmp_path / "torch.onnx"},
        definitions={"push": "net(x, 1)"},
        state={"x": [-2, 2]},
        grid={"cells": 10},
        starts={"middle": {"x": 0}},
        system={"model": {"next": {"x": "0.5 * x + push"}, "covariance": 0.25}},
        abstraction={"budget": 0.2},
    )


@pytest.mark.slow
def test_a_result_answers_without_the_file_and_without_onnx(study, tmp_path, monkeypatch):
    asked, out = "P=? [ F<=3 push > x ]", tmp_path / "out"
    fresh = run(study(asked))
    run(study(), out=out)
    (tmp_path / "torch.onnx").unlink()
    monkeypatch.setitem(sys.modules, "onnx", None)
    Result.load(out).ask("P=? [ X x>=1 ]", out=tmp_path / "next")
    again = Result.load(tmp_path / "next").ask(asked)
    assert np.array_equal([again.lower, again.upper], [fresh.lower, fresh.upper]) and again.guarantee == "sound"

    stored = dict(np.load(out / "networks.npz"))
    for change, message in (({"net.0.bias": -stored["net.0.bias"]}, "is not that of"), ({"version": 2}, "Upgrade")):
        np.savez(out / "networks.npz", **stored | change)
        with pytest.raises(InputError, match=message):
            Result.load(out)
    (out / "networks.npz").unlink()
    with pytest.raises(InputError, match=r"it has no networks\.npz"):
        Result.load(out).ask(asked)


@pytest.mark.slow
@needs_storm
def test_storm_confirms_a_result_with_a_network(study, tmp_path):
    run(study("P=? [ F<=3 push > x + 1 ]"), out=tmp_path / "out")
    (tmp_path / "torch.onnx").unlink()
    assert Result.load(tmp_path / "out").confirm(out=tmp_path / "confirmed", checker="storm", entries=50_000).agrees


def test_a_sweep_starts_again_once_the_weights_change(study, tmp_path):
    def finished():
        return Finished(tmp_path / "out", None), Combination(1, spec_of(study()), "model")

    store, combination = finished()
    store.add({combination: [{"lower": 0.5}]})
    assert Finished.rows_of(*finished()) == [{"lower": 0.5}]
    data = tmp_path / "torch.onnx.data"
    data.write_bytes(bytes(4) + data.read_bytes()[4:])
    assert Finished.rows_of(*finished()) is None


@pytest.mark.parametrize(("part", "shape"), [("weights", (3, 2)), ("bias", (3, 1)), ("low", (1, 3))])
def test_the_same_numbers_in_another_shape_are_refused(tmp_path, part, shape):
    layer = Layer.affine(np.arange(6.0).reshape(2, 3))
    arrays = {f"net.0.{name}": values for name, values in asdict(layer).items()}
    arrays[f"net.0.{part}"] = arrays[f"net.0.{part}"].reshape(shape)
    np.savez(tmp_path / "networks.npz", version=1, **arrays)
    with pytest.raises(InputError, match=r"networks\.npz: the parts of a layer differ in size"):
        read_networks(tmp_path / "networks.npz", {"net": {"digest": Network((layer,)).digest}})
