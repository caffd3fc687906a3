"""One chunk's work, and the two ways of spreading chunks: threads here, or a Dask cluster."""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gputdi.campaign.worker import Worker
from gputdi.engine.plan import Plan
from gputdi.io.reader import Recording
from gputdi.pipeline.downsampling import downsampled, half_length

# While one thread reads, the other computes, and the caller writes.
_THREADS = 2
_local = threading.local()


@dataclass(frozen=True)
class Task:
    """Output sample m is the input's sample first + m * factor."""

    recording: Recording
    plan: Plan
    backend: str
    first: int
    factor: int


def run_chunk(task: Task, begin: int, end: int) -> np.ndarray:
    """The output samples from `begin` to `end` in Hz, a row for each combination."""
    workers = vars(_local).setdefault("workers", {})
    if task.backend not in workers:
        workers[task.backend] = Worker(task.backend)
    worker, half = workers[task.backend], half_length(task.factor)
    low = task.first + begin * task.factor - half
    high = task.first + (end - 1) * task.factor + half + 1
    start = max(low - task.plan.reach[0], 0)
    stop = min(high + task.plan.reach[1], task.recording.record.size)
    data = task.recording.load(start, stop, partial(worker.buffer, "streams"))
    rows = downsampled(worker.execute(task.plan, data)[:, low - start : high - start], task.factor)
    return rows * data.laser_frequency if data.units == "fractional" else rows


def on_threads(task: Task, chunks: Iterable[tuple[int, int]]) -> Generator[np.ndarray, None, None]:
    with ThreadPoolExecutor(_THREADS, thread_name_prefix="gputdi-chunk") as pool:
        yield from _in_order(
            lambda *ends: pool.submit(run_chunk, task, *ends), chunks, _THREADS + 1
        )


def on_cluster(
    task: Task, chunks: Iterable[tuple[int, int]], client: Any
) -> Generator[np.ndarray, None, None]:
    """Workers read the input themselves, and only results travel."""
    # Made by a task, not scattered, so that the scheduler can make it again if a worker is lost.
    shared = client.submit(_unchanged, task, pure=False)
    ahead = 2 * max(sum(client.nthreads().values()), 1)
    yield from _in_order(partial(client.submit, run_chunk, shared, pure=False), chunks, ahead)


def _unchanged(task: Task) -> Task:
    return task


def _in_order(
    submit: Callable[[int, int], Any], chunks: Iterable[tuple[int, int]], ahead: int
) -> Iterator[np.ndarray]:
    """Results in order, with only so many under way, which bounds the memory."""
    pending: deque[Any] = deque()
    try:
        for chunk in chunks:
            pending.append(submit(*chunk))
            if len(pending) >= ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
