"""Independent chunks of work on all local cores or devices, or on a Dask cluster."""

import itertools
import pickle
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import TYPE_CHECKING, Generic, TypeAlias, TypeVar

import jax
import numpy as np

from jaxmoveout.numerics.devices import local_workers, on_accelerator, usable_devices

if TYPE_CHECKING:
    from distributed import Client as DaskClient

    Client: TypeAlias = DaskClient
else:
    Client = object  # Dask is optional, and slow to import

S = TypeVar("S")
C = TypeVar("C")
R = TypeVar("R")
Task = Callable[[S, C], R]

RECOUNT_INTERVAL = 1.0  # s at most between counts of a cluster's workers, since more may join

_thread = threading.local()  # its ``busy`` is set in workers, which must start no more threads


def count_workers(client: Client | None) -> int:
    """The number of worker threads: the local ones, or a Dask cluster's and at least two."""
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
    """Run a task on each piece in threads, and yield the results in the order of the pieces.

    Sums of them then do not depend on the number of cores. Only a few results are held at once.
    """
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


def serial_blas() -> AbstractContextManager:
    """A context that limits BLAS to one thread, for many matrix products run by `on_cores`.

    The threads of BLAS would wait for each other there, and take a hundred times as long. The
    setting is the whole process's, so a worker leaves it alone.
    """
    import scipy.linalg  # noqa: F401 (it has a BLAS of its own, which must be loaded by now)
    from threadpoolctl import threadpool_limits

    return nullcontext() if getattr(_thread, "busy", False) else threadpool_limits(1, "blas")


def _run(
    task: Task[S, C, R], shared: S, chunk: C, index: int, devices: Sequence[jax.Device]
) -> tuple[int, R]:
    """Run one chunk in a worker, on the device whose turn it is. Returns (index, result)."""
    # A new thread or a worker inherits neither the caller's precision nor its device.
    _thread.busy = True
    with jax.enable_x64(True), jax.default_device(devices[index % len(devices)]):
        return index, task(shared, chunk)


def _on_threads(task: Task[S, C, R], shared: S, chunks: Iterator) -> Iterator[tuple[int, R]]:
    """Run numbered chunks in local threads, and yield (index, result) as each finishes.

    Compiled programs release the interpreter's lock, so threads can share one compilation.
    """
    workers, devices = local_workers(), usable_devices()
    pool = ThreadPoolExecutor(workers)
    running: set = set()
    try:
        while True:
            for index, chunk in itertools.islice(chunks, workers + 1 - len(running)):
                running.add(pool.submit(_run, task, shared, chunk, index, devices))
            if not running:
                return
            done, running = wait(running, return_when=FIRST_COMPLETED)
            yield from (future.result() for future in done)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _on_cluster(
    task: Task[S, C, R], shared: S, chunks: Iterator, client: Client
) -> Iterator[tuple[int, R]]:
    """Run numbered chunks on a Dask cluster, and yield (index, result) as each finishes."""
    import distributed

    # As a task, and not scattered, it can be made again if the worker that holds it dies.
    job = client.submit(_unchanged, _Pickled.of((task, shared)), pure=False)
    running: set = set()
    try:
        while True:
            ahead = 2 * count_workers(client) - len(running)
            for index, chunk in itertools.islice(chunks, max(ahead, 0)):
                running.add(client.submit(_run_pickled, job, _Pickled.of(chunk), index, pure=False))
            if not running:
                return
            with suppress(TimeoutError):
                distributed.wait(running, RECOUNT_INTERVAL, return_when=FIRST_COMPLETED)
            for future in [submitted for submitted in running if submitted.done()]:
                running.remove(future)
                yield future.result().open()
    finally:
        running.clear()


class _Pickled(Generic[C]):
    """A pickled value, which Dask moves as bytes.

    Dask unpickles in threads of its own, where 64-bit mode is off, and that cuts JAX arrays to
    float32. It would also look into tuples and dataclasses, and rebuild them.
    """

    def __init__(self, pickled: bytes) -> None:
        self._pickled, self._lock = pickled, threading.Lock()
        self._opened: list[C] = []

    @staticmethod
    def of(content: R) -> "_Pickled[R]":
        import cloudpickle  # it comes with Dask, and takes closures too

        return _Pickled(cloudpickle.dumps(content))

    def open(self) -> C:
        """The value. It is unpickled only once, as each copy of a function would compile anew."""
        with self._lock, jax.enable_x64(True):
            if not self._opened:
                self._opened.append(pickle.loads(self._pickled))
        return self._opened[0]

    def __reduce__(self) -> tuple[type, tuple[bytes]]:
        return _Pickled, (self._pickled,)


def _unchanged(pickled: _Pickled[C]) -> _Pickled[C]:
    return pickled


def _run_pickled(
    job: _Pickled[tuple[Task[S, C, R], S]], chunk: _Pickled[C], index: int
) -> _Pickled[tuple[int, R]]:
    """Unpickle a task and a chunk on a Dask worker, run it, and pickle (index, result)."""
    return _Pickled.of(_run(*job.open(), chunk.open(), index, usable_devices()))
