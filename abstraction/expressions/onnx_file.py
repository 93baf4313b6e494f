"""A dense network from an ONNX file. The file is read as numbers, and nothing in it is run."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from abstraction.expressions.network import SIGMOID_SCALES, Layer, Network
from abstraction.runtime.arrays import Floats
from abstraction.runtime.errors import InputError, clipped, suggest
from abstraction.runtime.files import blaming, size_of
from abstraction.runtime.limits import MAX_NETWORK_WEIGHTS, MAX_SMALL_FILE_BYTES, require_at_most

# These keep the numbers and their order, given that the size stays and the type is one of `_FLOAT_TYPES`.
_COPIES = ("Identity", "Cast", "Flatten", "Reshape", "Squeeze", "Unsqueeze", "Expand")
_DENSE = ("Gemm", "MatMul", "Conv")
_BINARY, _SCALER = ("Add", "Sub", "Mul", "Div", "Max", "Min"), "ai.onnx.ml.Scaler"
_OPERATORS = (*_DENSE, *_BINARY, _SCALER, "Relu", "LeakyRelu", "Clip", *SIGMOID_SCALES, *_COPIES)
_FLOAT_TYPES = (1, 11)  # ONNX's numbers for float32 and float64.


def _operator(node: Any) -> str:
    return str(node.op_type if node.domain in ("", "ai.onnx") else f"{node.domain}.{node.op_type}")


def _load(path: Path) -> Any:
    """The file's model with its external data, for a batch of one."""
    import onnx

    size = size_of(path, MAX_SMALL_FILE_BYTES)
    model = onnx.load_model_from_string(path.read_bytes())
    graph, folder = model.graph, path.parent.resolve()
    for tensor in [*graph.initializer, *(attribute.t for node in graph.node for attribute in node.attribute)]:
        if onnx.external_data_helper.uses_external_data(tensor):
            location = {entry.key: entry.value for entry in tensor.external_data}["location"]
            if not (folder / location).resolve().is_relative_to(folder):
                raise InputError(f"its weights are in {clipped(location)}, which is not within its own folder.")
            size_of(folder / location, MAX_SMALL_FILE_BYTES)
            onnx.external_data_helper.load_external_data_for_tensor(tensor, str(folder))
            tensor.data_location = onnx.TensorProto.DEFAULT
            require_at_most(
                size := size + len(tensor.raw_data), MAX_SMALL_FILE_BYTES, "the size in bytes with its data"
            )
    weights = {tensor.name for tensor in graph.initializer}
    inputs = [given for given in graph.input if given.name not in weights]
    if len(inputs) != 1:
        raise InputError(f"a network needs one input, a vector, and this has {len(inputs)}.")
    if len(dimensions := inputs[0].type.tensor_type.shape.dim) > 1:
        dimensions[0].dim_value = 1
    del graph.input[:], graph.value_info[:], model.functions[:]
    graph.input.extend(inputs)
    model.ir_version = max(model.ir_version, 4)  # Before that, weights had to be among the inputs.
    return model


def _tensor_types(model: Any) -> dict[str, Any]:
    """The type and shape of each tensor, as they follow from the input's."""
    from onnx import shape_inference

    model = deepcopy(model)
    for output in model.graph.output:
        output.ClearField("type")
    for node in (node for node in model.graph.node if _operator(node) == _SCALER):  # onnx knows no shape for it.
        node.domain, node.op_type = "", "Identity"
    graph = shape_inference.infer_shapes(model, data_prop=True).graph
    return {one.name: one.type.tensor_type for one in (*graph.value_info, *graph.output, *graph.input)}


class _Reader:
    def __init__(self, model: Any) -> None:
        from onnx import numpy_helper

        self.graph, self.types, self.layers = model.graph, _tensor_types(model), list[Layer]()
        self.constants = {tensor.name: numpy_helper.to_array(tensor) for tensor in self.graph.initializer}
        for node in self.graph.node:
            operator, attributes = _operator(node), {attribute.name: attribute for attribute in node.attribute}
            keeps_values = operator == "Identity" or (operator == "Cast" and attributes["to"].i in _FLOAT_TYPES)
            if operator == "Constant" and "value" in attributes:
                self.constants[node.output[0]] = numpy_helper.to_array(attributes["value"].t)
            elif keeps_values and node.input[0] in self.constants:
                self.constants[node.output[0]] = self.constants[node.input[0]]

    def size(self, name: str) -> int:
        kind = self.types.get(name)
        if not (kind and kind.HasField("shape") and all(one.dim_value > 0 for one in kind.shape.dim)):
            raise InputError(f"the size of {clipped(name)} is not fixed, or does not fit the layer before.")
        if kind.elem_type not in _FLOAT_TYPES:
            raise InputError(f"{clipped(name)} is neither float32 nor float64.")
        return prod(one.dim_value for one in kind.shape.dim)

    def chain(self, name: str) -> Iterator[tuple[Any, str]]:
        """The nodes from that tensor back to the input, each with the one operand that is not constant."""
        producers = {output: node for node in self.graph.node for output in node.output}
        while name != self.graph.input[0].name:
            node = producers.pop(name)
            if (operator := _operator(node)) not in _OPERATORS:
                raise InputError(f"the operator {clipped(operator)} is not supported, only {', '.join(_OPERATORS)}.")
            operands = node.input[:1] if operator in _COPIES else node.input
            computed = [one for one in operands if one and one not in self.constants]
            may_be_second = operator in _BINARY and operator != "Div"
            if len(computed) != 1 or not (computed[0] == operands[0] or may_be_second):
                raise InputError(f"{operator} is supported only on the layer before and constants, so not in a branch.")
            yield node, (name := computed[0])

    def _require_room(self, weights: int) -> None:
        before = sum(layer.weights.size for layer in self.layers)
        require_at_most(before + weights, MAX_NETWORK_WEIGHTS, "the number of weights")

    def scale(self, factors: Floats) -> None:
        """Adds a layer of its own, since its round-off is its own."""
        self._require_room(len(factors) ** 2)
        self.layers.append(Layer.affine(np.diag(factors)))

    def shift(self, offsets: Floats) -> None:
        if not (self.layers and self.layers[-1].is_affine and not self.layers[-1].bias.any()):
            self.scale(np.ones(len(offsets)))
        self.layers[-1] = replace(self.layers[-1], bias=offsets)

    def activate(self, low: Floats, high: Floats, leak: float = 0.0, scale: float = 0.0) -> None:
        last = self.layers[-1] if self.layers else None
        if last and not (leak or scale or last.leak or last.scale) and (low <= high).all():
            low, high = last.low.clip(low, high), last.high.clip(low, high)
        elif not (last and last.is_affine):
            self.scale(np.ones(len(low)))
        self.layers[-1] = replace(self.layers[-1], low=low, high=high, leak=leak, scale=scale)

    def add(self, node: Any, operand: str) -> None:
        from onnx.helper import get_attribute_value

        operator, before, after = _operator(node), self.size(operand), self.size(node.output[0])
        given = {attribute.name: get_attribute_value(attribute) for attribute in node.attribute}
        if operator not in _DENSE and before != after:
            raise InputError(f"{operator} turns {before} numbers into {after}, which only a dense layer may.")
        if operator in _COPIES:
            return
        self._require_room(before * after if operator in _DENSE else after)
        constants = {
            at: np.asarray(self.constants[name], np.float64)
            for at, name in enumerate(node.input)
            if name in self.constants
        }

        def each(values: Any) -> Floats:
            return np.broadcast_to(np.ravel(values), after).astype(np.float64)

        if operator in _DENSE:
            weights = constants[1]
            if operator == "Conv" or weights.ndim == 1:
                weights = weights.reshape(len(weights) if operator == "Conv" else 1, -1).T
            weights = weights.T if given.get("transB") else weights
            is_padded = any(given.get("pads", ())) or given.get("auto_pad", b"").startswith(b"SAME")
            if weights.shape != (before, after) or is_padded:
                raise InputError(f"{operator} is supported only as a dense layer, on all of its input at once.")
            bias = each(given.get("beta", 1.0) * constants.get(2, 0.0))
            self.layers.append(Layer.affine(given.get("alpha", 1.0) * weights, bias))
            return
        if operator in _BINARY:
            (constant,) = map(each, constants.values())
        match operator:
            case "Add":
                self.shift(constant)
            case "Sub" if 0 in constants:
                self.scale(each(-1))
                self.shift(constant)
            case "Sub":
                self.shift(-constant)
            case "Mul" | "Div":
                self.scale(constant if operator == "Mul" else 1 / constant)
            case _ if operator == _SCALER:
                self.shift(-each(given.get("offset", 0)))
                self.scale(each(given.get("scale", 1)))
            case "Relu" | "LeakyRelu":
                self.activate(each(0), each(np.inf), leak=given.get("alpha", 0.01) * (operator == "LeakyRelu"))
            case "Clip":
                low, high = constants.get(1, given.get("min", -np.inf)), constants.get(2, given.get("max", np.inf))
                self.activate(each(low), each(high))
            case "Max":
                self.activate(constant, each(np.inf))
            case "Min":
                self.activate(each(-np.inf), constant)
            case _:
                self.activate(each(-np.inf), each(np.inf), scale=SIGMOID_SCALES[operator])


def read_network(path: Path, output: str | None = None) -> Network:
    """The network that computes the file's `output`, which may be left out if there is only one."""
    try:
        from google.protobuf.message import DecodeError
        from onnx import checker, shape_inference
    except ImportError:
        raise InputError("A network needs the package onnx, which imdpbridge's extra 'onnx' installs.") from None
    with blaming(path), np.errstate(all="ignore"):
        try:
            reader = _Reader(_load(path))
        except (DecodeError, checker.ValidationError, shape_inference.InferenceError) as error:
            raise InputError(f"this is no ONNX file, or it is cut short or damaged ({error}).") from None
        names = [one.name for one in reader.graph.output]
        if output is None and len(names) != 1:
            raise InputError(f'it has the outputs {", ".join(map(clipped, names))}. Choose one with output = "...".')
        if output is not None and output not in names:
            raise InputError(f"it has no output {clipped(output)}. {suggest(output, names)}")
        for node, operand in reversed(list(reader.chain(output or names[0]))):
            reader.add(node, operand)
        if not reader.layers:
            raise InputError("it has no layer.")
        return Network(tuple(reader.layers))
