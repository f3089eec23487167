"""Independent chunks of work on all local cores or devices, or on a Dask cluster."""

import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from typing import Any

import jax

Task = Callable[[Any, Any], Any]


def local_workers() -> int:
    """One for each accelerator, or for each core that this process may use."""
    if jax.default_backend() != "cpu":
        return jax.local_device_count()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(cores or 1, jax.local_device_count())


def run_chunks(
    task: Task, shared: Any, chunks: Iterable[Any], client: Any = None
) -> Iterator[tuple[int, Any]]:
    """Yield (index, ``task(shared, chunk)``) as each finishes.

    Chunks are drawn only a little ahead of the workers, so memory does not grow with their number.
    """
    if client is not None:
        return _on_cluster(task, shared, enumerate(chunks), client)
    return _on_threads(task, shared, enumerate(chunks))


def _run(task: Task, shared: Any, chunk: Any, index: int) -> tuple[int, Any]:
    # A new thread or a worker does not inherit the caller's precision.
    devices = jax.local_devices()
    device = devices[index % len(devices)] if len(devices) > 1 else None
    with jax.enable_x64(True), jax.default_device(device):
        return index, task(shared, chunk)


def _on_threads(task: Task, shared: Any, chunks: Iterator) -> Iterator[tuple[int, Any]]:
    """Compiled programs release the interpreter's lock, so threads share one compilation."""
    workers = local_workers()
    pool = ThreadPoolExecutor(workers)
    running: set = set()
    try:
        while True:
            for index, chunk in itertools.islice(chunks, workers + 1 - len(running)):
                running.add(pool.submit(_run, task, shared, chunk, index))
            if not running:
                return
            done, running = wait(running, return_when=FIRST_COMPLETED)
            yield from (future.result() for future in done)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _on_cluster(
    task: Task, shared: Any, chunks: Iterator, client: Any
) -> Iterator[tuple[int, Any]]:
    from dask.distributed import as_completed

    # As a task, and not scattered, it can be made again if the worker that holds it dies.
    held = client.submit(_Sealed(shared).open, pure=False)
    running = as_completed(loop=client.loop)
    try:
        while True:
            ahead = 2 * max(sum(client.nthreads().values()), 2) - running.count()
            for index, chunk in itertools.islice(chunks, max(ahead, 0)):
                running.add(
                    client.submit(_run_sealed, task, held, _Sealed(chunk), index, pure=False)
                )
            if running.is_empty():
                return
            yield next(running).result()
    finally:
        running.clear()


class _Sealed:
    """Keeps Dask from looking into tuples and dataclasses, which it would rebuild."""

    def __init__(self, content: Any) -> None:
        self.content = content

    def open(self) -> Any:
        return self.content


def _run_sealed(task: Task, shared: Any, chunk: _Sealed, index: int) -> tuple[int, Any]:
    return _run(task, shared, chunk.open(), index)
