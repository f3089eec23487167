"""How much work to give a device at once."""

import os
from functools import cache

import jax
import numpy as np

# A short job is done before an optimized program would be compiled. Unoptimized, a ray with its
# derivatives takes about 0.1 ms, and optimizing takes about 4 s.
LONG_JOB = 12_000  # rays
# Rays that are traced a few at a time gain less from large batches, so they get more leeway.
MANY_SHORT_JOBS = 6 * LONG_JOB


def on_accelerator() -> bool:
    return current_device().platform != "cpu"


def current_device() -> jax.Device:
    return usable_devices()[0]


def usable_devices() -> list[jax.Device]:
    """The devices to compute on: the one that `jax.default_device` names, or else all that this
    process has on the default platform.
    """
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def rays_per_batch(long_job: bool = True) -> int:
    """How many rays a kernel takes in one batch: enough to fill an accelerator, or few enough to
    stay in a CPU's cache. Unless it is a ``long_job``, batches are smaller, to suit few rays and an
    unoptimized program.
    """
    if on_accelerator():
        return 32_768 if long_job else 1024
    return 384 if long_job else 16


def rays_per_step() -> int:
    """How many rays to trace in all, in one iteration of several fits that run as a batch."""
    return rays_per_batch() * (1 if on_accelerator() else 18)


@cache
def reuse_memory() -> None:
    """Make glibc keep freed arrays of a few MB, which cost more to allocate than to fill.

    It does so once it has seen a larger array freed. With other allocators this does nothing.
    """
    np.empty(30 << 20, np.uint8)


def local_workers() -> int:
    """The number of worker threads: one for each accelerator, or one for each core and a spare.

    A thread waits now and then for XLA or for the interpreter, and the spare one fills those gaps.
    """
    if on_accelerator():
        return len(usable_devices())
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(cores + 1 if cores and cores > 1 else 1, len(usable_devices()))


def gathers_side_by_side() -> int:
    """How many gathers a semblance panel takes at once. On a CPU, their samples at one time fill a
    line of the cache.
    """
    return 64 if on_accelerator() else 16


def events_at_once() -> int:
    """How many events of a semblance scan are refined in one batch."""
    return 4096 if on_accelerator() else 32
