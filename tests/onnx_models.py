"""ONNX files for tests, and what onnxruntime makes of them."""

from itertools import pairwise

import numpy as np
import pytest

onnx = pytest.importorskip("onnx")
onnxruntime = pytest.importorskip("onnxruntime")
node = onnx.helper.make_node


def saved(path, nodes, weights, shape, opset=17, lists_weights=False, kind=onnx.TensorProto.FLOAT):
    """A graph from "x", of that shape, to "y"."""
    info, dtype = onnx.helper.make_tensor_value_info, onnx.helper.tensor_dtype_to_np_dtype(kind)
    tensors = [onnx.numpy_helper.from_array(np.asarray(values, dtype), name) for name, values in weights.items()]
    listed = [info(one.name, kind, one.dims) for one in tensors] * lists_weights
    graph = onnx.helper.make_graph(nodes, "test", [*listed, info("x", kind, shape)], [info("y", kind, None)], tensors)
    opsets = [onnx.helper.make_opsetid(domain, opset) for domain in {"", *(one.domain for one in nodes)}]
    onnx.save(onnx.helper.make_model(graph, opset_imports=opsets, ir_version=3 if lists_weights else 8), path)
    return path


def dense(path, layers, activation="Relu"):
    """Layers x @ W + b, with the activation between them."""
    nodes, weights, name = [], {}, "x"
    for at, (matrix, bias) in enumerate(layers, 1):
        weights |= {f"W{at}": matrix, f"b{at}": bias}
        nodes.append(node("Gemm", [name, f"W{at}", f"b{at}"], ["y" if at == len(layers) else f"z{at}"]))
        nodes += [node(activation, [f"z{at}"], [name := f"a{at}"])] * (at < len(layers))
    return saved(path, nodes, weights, ["batch", len(layers[0][0])])


def random_layers(sizes, seed):
    rng = np.random.default_rng(seed)
    return [(rng.normal(0, (2 / m) ** 0.5, (m, n)), rng.normal(0, 0.3, n)) for m, n in pairwise(sizes)]


def runtime(path, output=None):
    """The file as a function of points, a row each."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 3
    session = onnxruntime.InferenceSession(path, options)
    (given,) = session.get_inputs()
    dtype, shape = np.float64 if "double" in given.type else np.float32, [1, *given.shape[1:]][-len(given.shape) :]

    def run(points):
        if len(given.shape) > 1 and not isinstance(given.shape[0], int):
            batches = [np.asarray(points, dtype)]
        else:
            batches = np.asarray(points, dtype).reshape(-1, *(shape if len(shape) > 1 else given.shape))
        outputs = [session.run(output and [output], {given.name: batch})[0] for batch in batches]
        return np.reshape(outputs, (len(points), -1)).astype(np.float64)

    return run
