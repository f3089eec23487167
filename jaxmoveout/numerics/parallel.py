"""Independent chunks of work on all local cores or devices, or on a Dask cluster."""

import itertools
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import TYPE_CHECKING, Generic, TypeAlias, TypeVar

import jax
import numpy as np

from jaxmoveout.numerics.devices import local_workers, on_accelerator

if TYPE_CHECKING:
    from distributed import Client as DaskClient

    Client: TypeAlias = DaskClient
else:
    Client = object  # Dask is optional, and slow to import

S = TypeVar("S")
C = TypeVar("C")
R = TypeVar("R")
Task = Callable[[S, C], R]

_thread = threading.local()  # ``busy`` in one that is itself a worker


def count_workers(client: Client | None) -> int:
    return local_workers() if client is None else max(sum(client.nthreads().values()), 2)


def run_chunks(
    task: Task[S, C, R], shared: S, chunks: Iterable[C], client: Client | None = None
) -> Iterator[tuple[int, R]]:
    """Yield (index, ``task(shared, chunk)``) as each finishes.

    Chunks are drawn only a little ahead of the workers, so memory does not grow with their number.
    """
    if client is not None:
        return _on_cluster(task, shared, enumerate(chunks), client)
    return _on_threads(task, shared, enumerate(chunks))


def on_cores(task: Callable[[C], R], pieces: Sequence[C]) -> Iterator[R]:
    """Results in order, so that sums of them do not depend on the cores. Only a few are held."""
    workers = 1 if on_accelerator() or getattr(_thread, "busy", False) else local_workers()
    if workers == 1 or len(pieces) == 1:
        yield from map(task, pieces)
        return
    settings = jax.enable_x64.value, jax.default_device.value, np.geterr()

    def run(piece: C) -> R:
        _thread.busy = True
        x64, device, errors = settings
        with jax.enable_x64(x64), jax.default_device(device), np.errstate(**errors):
            return task(piece)

    pool, running = ThreadPoolExecutor(workers), deque[Future[R]]()
    try:
        for piece in pieces:
            running.append(pool.submit(run, piece))
            if len(running) > workers:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _run(task: Task[S, C, R], shared: S, chunk: C, index: int) -> tuple[int, R]:
    # A new thread or a worker does not inherit the caller's precision.
    _thread.busy, devices = True, jax.local_devices()
    device = devices[index % len(devices)] if len(devices) > 1 else None
    with jax.enable_x64(True), jax.default_device(device):
        return index, task(shared, chunk)


def _on_threads(task: Task[S, C, R], shared: S, chunks: Iterator) -> Iterator[tuple[int, R]]:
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
    task: Task[S, C, R], shared: S, chunks: Iterator, client: Client
) -> Iterator[tuple[int, R]]:
    from dask.distributed import as_completed

    # As a task, and not scattered, it can be made again if the worker that holds it dies.
    held = client.submit(_Sealed(shared).open, pure=False)
    running = as_completed(loop=client.loop)
    try:
        while True:
            ahead = 2 * count_workers(client) - running.count()
            for index, chunk in itertools.islice(chunks, max(ahead, 0)):
                running.add(
                    client.submit(_run_sealed, task, held, _Sealed(chunk), index, pure=False)
                )
            if running.is_empty():
                return
            yield next(running).result()
    finally:
        running.clear()


class _Sealed(Generic[C]):
    """Keeps Dask from looking into tuples and dataclasses, which it would rebuild."""

    def __init__(self, content: C) -> None:
        self.content = content

    def open(self) -> C:
        return self.content


def _run_sealed(task: Task[S, C, R], shared: S, chunk: _Sealed[C], index: int) -> tuple[int, R]:
    return _run(task, shared, chunk.open(), index)
