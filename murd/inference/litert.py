"""Running exported graphs through LiteRT, which starts in a fraction of TensorFlow's time."""

import os
import sys
import threading
from collections.abc import Callable, Mapping
from importlib.util import find_spec
from weakref import WeakSet

import numpy as np

from murd._utils.quiet import silence
from murd._utils.threads import thread_count
from murd.errors import unknown

Function = Callable[..., np.ndarray]

# A fork, such as a DataLoader's worker, lacks the threads of its parent's interpreters, and crashes if it frees one.
# So it holds on to them, and starts its own.
_interpreters: WeakSet[object] = WeakSet()
_inherited: list[object] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _inherited.extend(_interpreters))


def use_litert(graphs: Mapping[str, bytes]) -> bool:
    choice = (os.environ.get("MURD_RUNTIME") or ("keras" if _has_gpu() else "litert")).lower()
    if choice not in ("litert", "keras"):
        raise unknown("MURD_RUNTIME", choice, ("litert", "keras"))
    return bool(graphs) and choice == "litert" and find_spec("ai_edge_litert") is not None


def _has_gpu() -> bool:
    """TensorFlow is asked only if it is loaded already: its import takes longer than a whole scan."""
    tensorflow = sys.modules.get("tensorflow")
    return tensorflow is not None and bool(tensorflow.config.list_physical_devices("GPU"))


class Graph:
    """An exported graph as a function of NumPy arrays."""

    def __init__(self, content: bytes) -> None:
        self._content = content
        self._start()

    def _start(self) -> None:
        with silence():
            from ai_edge_litert.interpreter import Interpreter

            self._interpreter = Interpreter(model_content=self._content, num_threads=thread_count())
        _interpreters.add(self._interpreter)
        self._process = os.getpid()
        self._inputs = [d["index"] for d in sorted(self._interpreter.get_input_details(), key=lambda d: d["name"])]
        self._output = self._interpreter.get_output_details()[0]["index"]
        self._shapes: list[tuple[int, ...]] = []
        self._lock = threading.Lock()

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        if self._process != os.getpid():
            self._start()
        with self._lock:
            if (shapes := [array.shape for array in arrays]) != self._shapes:
                for index, shape in zip(self._inputs, shapes, strict=True):
                    self._interpreter.resize_tensor_input(index, shape)
                with silence():
                    self._interpreter.allocate_tensors()
                self._shapes = shapes
            for index, array in zip(self._inputs, arrays, strict=True):
                self._interpreter.set_tensor(index, np.ascontiguousarray(array, np.float32))
            self._interpreter.invoke()
            return self._interpreter.get_tensor(self._output)
