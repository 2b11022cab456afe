"""Runs an ONNX model on one observation at a time. What the numbers mean is the lab's business."""

import importlib
import math
import sys
from typing import Any

from .agents import Message, Responder, UsageError, plain

_NUMPY_TYPES = {"tensor(float)": "float32", "tensor(double)": "float64", "tensor(float16)": "half"}
_STATE_OUTPUTS = {"hidden_states": 1, "cell_states": 2}


class Model:
    """Its input `obs`, or else its first, is the observation, and its first output the answer.

    Other inputs are recurrent states, which start at zero and then take the other outputs in turn.
    """

    def __init__(self, path: str) -> None:
        try:
            runtime = importlib.import_module("onnxruntime")
        except ImportError as error:
            raise UsageError(
                f"needs onnxruntime, which {sys.executable} cannot import ({error}). Run "
                f"`{sys.executable} -m pip install onnxruntime`, which linklab[onnx] includes, or "
                "set LAB_PYTHON to a Python that has it"
            ) from None
        self._numpy = importlib.import_module("numpy")
        options = runtime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.log_severity_level = 4
        try:
            self._session = runtime.InferenceSession(path, options, ["CPUExecutionProvider"])
        except Exception as error:  # noqa: BLE001 (onnxruntime's errors share no other base)
            raise UsageError(f"is no model that onnxruntime can load: {error}") from None
        inputs = sorted(self._session.get_inputs(), key=lambda tensor: tensor.name != "obs")
        if not inputs:
            raise UsageError("has no input for the observation")
        self._observation = inputs[0].name
        self._zeros = {tensor.name: self._zeros_for(tensor) for tensor in inputs}
        self._states = {
            tensor.name: _STATE_OUTPUTS.get(tensor.name, place)
            for place, tensor in enumerate(inputs[1:], 1)
        }

    def describe(self) -> Message:
        """The shapes of the observation and of the answer, from a trial run."""
        try:
            outputs = self._session.run(None, self._zeros)
        except Exception as error:  # noqa: BLE001
            raise UsageError(f"fails on an observation of zeros: {error}") from None
        for name, place in self._states.items():
            shape = self._zeros[name].shape
            if place >= len(outputs) or self._numpy.size(outputs[place]) != math.prod(shape):
                raise UsageError(
                    f"has a second input, {name} {list(shape)}, but output {place + 1} is not its "
                    "next value; a model takes one observation, and states that it also returns"
                )
        first = self._numpy.asarray(outputs[0])
        if first.dtype.kind not in "fiu":
            raise UsageError("has a first output that is not numbers")
        return {"input": self._zeros[self._observation].shape, "output": first.shape}

    def start(self) -> Responder:
        inputs = dict(self._zeros)

        def feed(name: str, values: Any) -> None:
            zeros = self._zeros[name]
            inputs[name] = self._numpy.asarray(values, zeros.dtype).reshape(zeros.shape)

        def respond(request: Message) -> Message:
            feed(self._observation, request["observation"])
            outputs = self._session.run(None, inputs)
            for name, place in self._states.items():
                feed(name, outputs[place])
            # Minus infinity is how a policy rules a level out.
            answer = self._numpy.maximum(self._numpy.asarray(outputs[0], "float64"), -1e300)
            return {"output": plain(answer.ravel())}

        return respond

    def _zeros_for(self, tensor: Any) -> Any:
        if tensor.type not in _NUMPY_TYPES:
            raise UsageError(f"takes {tensor.name} as {tensor.type}; export it with float inputs")
        shape = [size if isinstance(size, int) else 1 for size in tensor.shape]
        return self._numpy.zeros(shape, _NUMPY_TYPES[tensor.type])
