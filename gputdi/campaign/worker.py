"""What one worker of a chunked run keeps between chunks: its buffers, and on a GPU its stream."""

import math
from importlib import import_module

import numpy as np

from gputdi.engine.devices import running_on
from gputdi.engine.execute import execute
from gputdi.engine.plan import Plan
from gputdi.records.measurements import Measurements


class Worker:
    """On a GPU its buffers are pinned and its stream is its own, so that one worker's copies
    overlap another's kernels. It belongs to one thread.
    """

    def __init__(self, backend: str) -> None:
        self._backend, self._buffers = backend, dict[str, np.ndarray]()
        with running_on(backend) as kernels:
            self._stream = kernels.xp.cuda.Stream(non_blocking=True) if backend == "cuda" else None

    def buffer(self, name: str, shape: tuple[int, int]) -> np.ndarray:
        """Host memory that the next request under this name will overwrite."""
        size = math.prod(shape)
        if name not in self._buffers or self._buffers[name].size < size:
            allocate = np.empty if self._stream is None else import_module("cupyx").empty_pinned
            # The first chunk lacks one overlap, so leave room for the later ones.
            self._buffers[name] = allocate(size + size // 16, np.float64)
        return self._buffers[name][:size].reshape(shape)

    def execute(self, plan: Plan, data: Measurements) -> np.ndarray:
        """A row for each combination, on the host, and good until the next call."""
        if self._stream is None:
            return execute(plan, data, self._backend)
        out = self.buffer("out", (len(plan.combinations), data.size))
        try:
            with self._stream:
                execute(plan, data, self._backend).get(out=out, stream=self._stream, blocking=False)
        finally:
            # No buffer may be read, or filled again, while a copy is still under way.
            self._stream.synchronize()
        return out
