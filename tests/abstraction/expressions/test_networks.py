"""Networks from ONNX files, against onnxruntime.

tests/data/networks has untrained exports of PyTorch 2.13 and Stable-Baselines3 2.9, less their stack traces.
"""

import pickle
import shutil
from fractions import Fraction

import numpy as np
import pytest
from conftest import ROOT
from onnx_models import dense, node, onnx, random_layers, runtime, saved

from abstraction.expressions.onnx_file import read_network
from abstraction.expressions.tree import Variable, applied, evaluate, range_over
from abstraction.runtime.errors import InputError
from abstraction.runtime.parallel import Workers
from abstraction.system.equations import EquationMean

EXPORTS = ROOT / "tests" / "data" / "networks"


def outputs_of(network):
    axes = tuple(f"x{at}" for at in range(network.inputs))
    return axes, [network.output(at, list(map(Variable, axes))) for at in range(network.outputs)]


def assert_holds_the_runtime(path, output=None, centre=0.0):
    network, run, rng = read_network(path, output), runtime(path, output), np.random.default_rng(0)
    axes, expressions = outputs_of(network)
    lows = centre + rng.uniform(-2, 2, (200, len(axes)))
    highs = lows + np.repeat([0, 1e-3, 0.1, 3], 50)[:, None] * rng.random(lows.shape)
    least, most = np.stack([range_over(one, axes, lows, highs) for one in expressions], axis=-1)
    for share in (0, 1, rng.random(lows.shape), rng.integers(2, size=lows.shape)):
        points = lows + share * (highs - lows)
        theirs = run(points)
        assert ((least <= theirs) & (theirs <= most)).all()
        ours = np.column_stack([evaluate(one, dict(zip(axes, points.T, strict=True))) for one in expressions])
        assert ((least <= ours) & (ours <= most)).all()
    return (most - least)[:50].max()


@pytest.mark.parametrize("name", ["torch", "torch-torchscript", "torch-scaled", "ppo", "sac", "td3"])
def test_real_exports_are_enclosed(name):
    assert assert_holds_the_runtime(EXPORTS / f"{name}.onnx", "actions" if name == "ppo" else None) < 1e-3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Stochastic Optimizer")
@pytest.mark.parametrize(
    ("activation", "scaler", "dtype"),
    [
        ("relu", "StandardScaler", np.float32),
        ("tanh", "StandardScaler", np.float64),
        ("logistic", "MinMaxScaler", np.float32),
        ("identity", "MinMaxScaler", np.float64),
    ],
)
def test_exports_of_scikit_learn_are_enclosed(tmp_path, activation, scaler, dtype):
    from sklearn import neural_network, pipeline, preprocessing

    points = np.random.default_rng(0).normal(5, 2, (50, 2))
    regressor = neural_network.MLPRegressor(
        hidden_layer_sizes=(8, 8), activation=activation, max_iter=2, random_state=0
    )
    fit = pipeline.make_pipeline(getattr(preprocessing, scaler)(), regressor).fit(points, np.sin(points))
    (path := tmp_path / "fit.onnx").write_bytes(
        pytest.importorskip("skl2onnx").to_onnx(fit, points[:1].astype(dtype)).SerializeToString()
    )
    assert assert_holds_the_runtime(path, centre=5) < 1e-3


@pytest.mark.parametrize("opset", [8, 14])
def test_the_form_of_matlab_is_enclosed(tmp_path, opset):
    (first, bias), (second, last) = random_layers([3, 5, 2], 0)
    nodes = [
        node("Sub", ["x", "mean"], ["centred"]),
        node("Conv", ["centred", "W1", "b1"], ["z"], kernel_shape=[1, 3], pads=[0] * 4, strides=[1, 1], group=1),
        node("Relu", ["z"], ["a"]),
        node("Conv", ["a", "W2", "b2"], ["out"], kernel_shape=[1, 1]),
        node("Flatten", ["out"], ["y"]),
    ]
    weights = {"mean": [[[[1, 2, 3]]]], "W1": first.T[:, None, None], "b1": bias, "W2": second.T[..., None, None]}
    path = saved(tmp_path / "m.onnx", nodes, weights | {"b2": last}, [1, 1, 1, 3], opset, lists_weights=True)
    assert assert_holds_the_runtime(path) < 1e-3


def test_operators_in_unusual_orders_are_enclosed(tmp_path):
    nodes = [
        node("Tanh", ["x"], ["a"]),
        node("Relu", ["a"], ["b"]),
        node("Sub", ["c", "b"], ["d"]),
        node("Gemm", ["d", "W", "c"], ["e"], alpha=-1.5, beta=0.5, transB=1),
        node("Add", ["c", "e"], ["f"]),
        node("LeakyRelu", ["f"], ["g"]),
        node("Clip", ["g"], ["h"], min=-0.01, max=1.0),
        node("Max", ["c", "h"], ["y"]),
    ]
    path = saved(tmp_path / "m.onnx", nodes, {"c": [-0.3, 0.6], "W": [[1, -2], [3, 4]]}, [1, 2], opset=9)
    assert assert_holds_the_runtime(path) < 1e-3


@pytest.mark.parametrize("activation", ["Relu", "LeakyRelu", "Tanh", "Sigmoid"])
@pytest.mark.parametrize("centre", [0, 1e4])
def test_deep_networks_are_enclosed(tmp_path, activation, centre):
    assert_holds_the_runtime(dense(tmp_path / "m.onnx", random_layers([3, 40, 40, 40, 2], 1), activation), None, centre)


@pytest.mark.parametrize("activation", ["Tanh", "Sigmoid"])
def test_the_runtimes_approximation_of_an_activation_is_allowed_for(tmp_path, activation):
    path, points = (
        saved(tmp_path / "m.onnx", [node(activation, ["x"], ["y"])], {}, ["n", 1]),
        np.linspace(-20, 20, 10**5),
    )
    axes, (expression,) = outputs_of(read_network(path))
    (least, most), theirs = (
        range_over(expression, axes, points[:, None], points[:, None]),
        runtime(path)(points[:, None]),
    )
    assert (np.abs(theirs[:, 0] - (least + most) / 2) < (most - least) / 4).all()


def closed_loop(path):
    """A controller that feeds a learned mean, through a saturation."""
    network, run, (x, y) = read_network(path), runtime(path), map(Variable, "xy")
    push = applied("min", network.output(0, [x, y]), x)
    mean = EquationMean(("x", "y"), (applied("*", push, y), network.output(1, [push, applied("sin", y)])), {}, None)

    def truth(points):
        pushes = np.minimum(run(points)[:, 0], points[:, 0])
        return np.column_stack([pushes * points[:, 1], run(np.column_stack([pushes, np.sin(points[:, 1])]))[:, 1]])

    return mean, truth


@pytest.mark.parametrize("activation", ["Relu", "Tanh"])
@pytest.mark.parametrize("width", [1e-6, 0.02, 0.5])
def test_a_mean_in_float32_is_within_its_remainder_and_its_enclosure(tmp_path, activation, width):
    mean, truth = closed_loop(dense(tmp_path / "m.onnx", random_layers([2, 32, 32, 2], 2), activation))
    rng, mixing = np.random.default_rng(0), np.array([[1, 0], [0.6, -0.8]])
    lows, offsets = rng.uniform(-1, 1, (300, 2)), np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    corners = [lows + width * offset for offset in offsets]
    remainder = mean.bending(lows, lows + width) + np.max([mean.round_off(one) for one in corners], axis=0)
    least, most = mean.enclosure(lows, lows + width, mixing)
    for shares in rng.random((10, 300, 2)):
        weights = np.where(offsets[:, None], shares, 1 - shares).prod(axis=2, keepdims=True)
        true = truth(lows + width * shares)
        assert (np.abs(true - (weights * list(map(mean, corners))).sum(axis=0)) <= remainder).all()
        assert ((least <= true @ mixing.T) & (true @ mixing.T <= most)).all()


@pytest.mark.parametrize("activation", ["Relu", "Tanh"])
def test_the_remainder_shrinks_with_the_square_of_the_box(tmp_path, activation):
    mean, _ = closed_loop(dense(tmp_path / "m.onnx", random_layers([2, 32, 32, 2], 2), activation))
    lows = np.random.default_rng(0).uniform(-1, 1, (3000, 2))
    at_points, small, large = (mean.bending(lows, lows + width).mean() for width in (0, 0.005, 0.02))
    assert large - at_points > 4**1.75 * (small - at_points)


def test_the_round_off_at_points_holds_the_exact_value(tmp_path):
    network = read_network(dense(tmp_path / "m.onnx", random_layers([2, 12, 12, 2], 3)))
    axes, expressions = outputs_of(network)
    mean, points = EquationMean(axes, tuple(expressions), {}, None), np.random.default_rng(0).normal(0, 100, (20, 2))
    exact = (as_fractions := np.frompyfunc(Fraction, 1, 1))(points)
    for layer in network.layers:
        exact = exact @ as_fractions(layer.weights) + as_fractions(layer.bias)
        exact = exact if layer.is_affine else np.maximum(exact, 0)
    assert (np.abs(exact - as_fractions(mean(points))) <= mean.round_off(points)).all()
    assert mean.round_off(points).max() < 1e-8


def test_boxes_with_no_end_or_no_value():
    axes, (action,) = outputs_of(read_network(EXPORTS / "sac.onnx"))
    ends = range_over(action, axes, np.array([[0, 0, -np.inf], [0, 0, 0], [0, np.nan, 0]]), np.full((3, 3), 1e300))
    assert ends[:, :2] == pytest.approx(np.array([[-1, -1], [1, 1]]), abs=1e-5) and np.isnan(ends[:, 2]).all()


def test_threads_and_pickles_change_nothing():
    axes, (action,) = outputs_of(read_network(EXPORTS / "td3.onnx"))
    lows = np.random.default_rng(0).random((1000, 3))
    with Workers.opened(3, None, None):
        assert Workers.current().cores == 3
        threaded = range_over(action, axes, lows, lows + 0.1)
    stored = pickle.dumps(action)
    del action
    assert np.array_equal(threaded, range_over(pickle.loads(stored), axes, lows, lows + 0.1))


@pytest.mark.parametrize(
    ("name", "output", "message"),
    [
        ("dqn", None, "the operator 'ArgMax' is not supported"),
        ("ppo", None, "it has the outputs 'actions', 'values', 'log_prob'"),
        ("ppo", "action", "Did you mean 'actions'"),
        ("ppo", "log_prob", "'ReduceSum' is not supported"),
        ("absent", None, "no such file"),
    ],
)
def test_what_is_no_dense_network_is_refused_by_name(name, output, message):
    with pytest.raises(InputError, match=f"{name}.onnx: .*{message}"):
        read_network(EXPORTS / f"{name}.onnx", output)


@pytest.mark.parametrize(
    ("nodes", "weights", "shape", "message"),
    [
        ([node("Relu", ["x"], ["a"]), node("Add", ["x", "a"], ["y"])], {}, [1, 2], "not in a branch"),
        ([node("Div", ["c", "x"], ["y"])], {"c": 1}, [1, 2], "Div is supported only"),
        ([node("Div", ["x", "c"], ["y"])], {"c": 0}, [1, 2], "a weight is not a number"),
        ([node("Add", ["x", "c"], ["y"])], {"c": [[1], [2]]}, [1, 2], "turns 2 numbers into 4"),
        ([node("MatMul", ["x", "W"], ["y"])], {"W": np.ones((3, 1))}, [1, 2], "does not fit the layer before"),
        ([node("Conv", ["x", "W"], ["y"])], {"W": np.ones((1, 1, 2))}, [1, 1, 3], "only as a dense layer"),
        ([node("Conv", ["x", "W"], ["y"], pads=[1, 0], strides=[2])], {"W": [[[1, 2]]]}, [1, 1, 2], "only as a dense"),
        ([node("Cast", ["x"], ["a"], to=10), node("Cast", ["a"], ["y"], to=1)], {}, [1, 2], "neither float32"),
        ([node("LeakyRelu", ["x"], ["y"], alpha=-1.0)], {}, [1, 2], "a slope that is not in"),
        ([node("Relu", ["x"], ["y"])], {}, [1, 10**12], "the number of weights is"),
        ([node("Relu", ["x"], ["y"])], {}, [1, "n"], "is not fixed"),
        ([node("Relu", ["a"], ["y"]), node("Relu", ["y"], ["a"])], {}, [1, 2], "missing|damaged"),
        ([node("Relu", ["x"], ["y"], domain="mine")], {}, [1, 2], "'mine.Relu' is not supported"),
        ([node("Identity", ["x"], ["y"])], {}, [1, 2], "it has no layer"),
    ],
)
def test_bad_graphs_get_a_message(tmp_path, nodes, weights, shape, message):
    with pytest.raises(InputError, match=message):
        read_network(saved(tmp_path / "m.onnx", nodes, weights, shape))


def test_damaged_files_get_a_message(tmp_path):
    content, rng, path = (EXPORTS / "td3.onnx").read_bytes(), np.random.default_rng(0), tmp_path / "m.onnx"
    for broken in (b"", b"version https://git-lfs", pickle.dumps(print), content[:500]):
        path.write_bytes(broken)
        with pytest.raises(InputError, match=r"m\.onnx: "):
            read_network(path)
    for at in rng.integers(len(content), size=100):
        path.write_bytes(content[:at] + rng.bytes(1) + content[at + 1 :])
        try:
            assert read_network(path).layers
        except InputError as error:
            assert str(error).startswith(str(path))


@pytest.mark.parametrize("location", ["../torch.onnx.data", "absolute", "link", "absent"])
def test_external_data_stays_within_the_folder(tmp_path, location):
    outside, path = shutil.copy(EXPORTS / "torch.onnx.data", tmp_path), tmp_path / "inner" / "m.onnx"
    path.parent.mkdir()
    if location == "link":
        (path.parent / "link").symlink_to(outside)
    model = onnx.load(EXPORTS / "torch.onnx", load_external_data=False)
    for entry in (entry for tensor in model.graph.initializer for entry in tensor.external_data):
        entry.value = {"absolute": outside}.get(location, location) if entry.key == "location" else entry.value
    path.write_bytes(model.SerializeToString())
    with pytest.raises(InputError, match="no such file" if location == "absent" else "not within its own folder"):
        read_network(path)


def test_a_large_file_is_refused_unread(tmp_path):
    with (path := tmp_path / "m.onnx").open("wb") as file:
        file.truncate(2**26 + 1)
    with pytest.raises(InputError, match="the size in bytes is 67,108,865"):
        read_network(path)
