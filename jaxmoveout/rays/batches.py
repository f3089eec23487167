"""Running a ray kernel on any rays of any model, with one compiled program.

A program depends only on the kernel, the kinds of medium and interface, a padded number of legs
and the size of a batch. The host copies each ray's numbers into batches and calls it on each.
Within a JAX transformation the same kernel is traced whole instead.

A kernel is a function that traces a batch of rays. Its ``keys`` (keys, rays) are the numbers that
set each ray, such as the positions of its source and receiver. A `Route` lists the medium and the
interface of each leg, which is the part of a ray within one layer. ``earlier`` rays are those of a
previous search, for a new one to start from. On a CPU, a ``long_job`` gets large batches and an
optimized program, which is slower to compile.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.earth.packing import PackedModel
from jaxmoveout.earth.routes import Route
from jaxmoveout.numerics.arrays import AnyArray, PyTree, is_traced, namespace, on_host
from jaxmoveout.numerics.batching import in_ray_batches, on_each_shard, padded_count, vmap_as_rays
from jaxmoveout.numerics.compiling import Program, compiled
from jaxmoveout.numerics.devices import (
    LONG_JOB,
    on_accelerator,
    rays_per_batch,
    reuse_memory,
)
from jaxmoveout.numerics.parallel import on_cores
from jaxmoveout.numerics.pytree import joined, part, take
from jaxmoveout.numerics.tensors import Vector
from jaxmoveout.rays.kernels import Derivatives, Kernel, Predicted, R, RayBatch, reverse_mode
from jaxmoveout.rays.ray import with_legs

FEWEST_LEGS = 4  # shorter routes are padded to this, so that they share a program
BATCHES_PER_COPY = 32  # how many batches' inputs one thread copies at a time
FEWEST_CONTROLS = 2**15  # their table is padded, so that splines of any usual size share a program


def trace_rays(
    kernel: Kernel[R],
    model: PackedModel,
    route: Route,
    keys: Vector,
    long_job: bool | None = None,
    earlier: AnyArray | None = None,
) -> R:
    """Run a kernel on all rays, and return its results with the rays last.

    Any axis of legs in the results may be padded. Unless ``long_job`` is given, the number of rays
    decides it. The rays are batched in order of their number of legs, and come back in their own
    order.
    """
    count = keys.shape[1]
    if is_traced((model, route, keys, earlier)) or (on_accelerator() and count > rays_per_batch()):
        return on_host(_all_rays(kernel, model, route, keys, earlier))
    long_job = count > LONG_JOB / 4 if long_job is None else long_job
    if (np.diff(route.legs) < 0).any():  # a batch of short rays can skip their padding
        order = np.argsort(route.legs, kind="stable")
        route, keys, earlier = take((route, keys, earlier), order)
        return take(trace_rays(kernel, model, route, keys, long_job, earlier), np.argsort(order))
    batches = _run(_batch_values, kernel, model, padded_route(route), keys, earlier, long_job)
    return jax.tree.map(lambda leaf: leaf[..., :count], joined(batches, -1))


def differentiate_rays(
    kernel: Kernel[Predicted],
    model: PackedModel,
    route: Route,
    keys: Vector,
    long_job: bool,
    earlier: AnyArray | None = None,
) -> Derivatives:
    """A kernel's predicted values and status for all rays, with each ray's derivatives with respect
    to the parameters of the media and interfaces that it crosses.

    The ``route`` must come from `padded_route`. Like the results, any ``earlier`` rays run along
    the first axis.
    """
    if earlier is not None:
        earlier = namespace(earlier).moveaxis(earlier, 0, -1)
    if is_traced((model, route, keys, earlier)):
        one_batch = partial(reverse_mode, kernel, None, model.controls)
        all_batches = partial(in_ray_batches, one_batch, size=rays_per_batch())
        # Fits that each have their own control points cannot share one axis of rays.
        run = vmap_as_rays(all_batches) if model.controls is None else all_batches
        found = run(RayBatch.of(model, route, keys, earlier))
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), found)
    found = joined(_run(_batch_derivatives, kernel, model, route, keys, earlier, long_job))
    if earlier is not None and found.rays is not None:
        rays = with_legs(found.rays.swapaxes(0, 1), len(earlier) - 2).swapaxes(0, 1)
        found = found._replace(rays=rays)
    return part(found, slice(keys.shape[1]))


def padded_route(route: Route, *inputs: PyTree) -> Route:
    """The route, with its last leg repeated up to one of a few standard numbers of legs, so that
    routes of similar length share a compiled program.

    It is left alone if it or the other ``inputs`` are traced by JAX.
    """
    if is_traced((route, inputs)):
        return route
    count = max(padded_count(len(route.medium), 1), FEWEST_LEGS)
    legs = np.minimum(np.arange(count), len(route.medium) - 1)
    interface = route.interface[np.r_[0, legs + 1]]
    return route._replace(
        medium=route.medium[legs], interface=interface, modes=route.modes[:, legs]
    )


def _run(
    program: Program[..., R],
    kernel: Kernel,
    model: PackedModel,
    route: Route,
    keys: Vector,
    earlier: AnyArray | None,
    long_job: bool,
) -> list[R]:
    """Run a compiled program on the rays, on all cores, and return one result for each batch.

    The last batch is filled up with copies of the last ray, and the table of spline control values
    is padded to a standard size. Python threads cannot run at once, so the loop over batches does
    little.
    """
    reuse_memory()
    long_job = _takes_large_batches(keys.shape[1], long_job)
    count = keys.shape[1]
    size = rays_per_batch(long_job)
    controls = model.controls
    if earlier is not None and len(earlier) != len(route.medium) + 2:
        earlier = with_legs(earlier, len(route.medium))
    if controls is not None:
        padding = padded_count(len(controls), FEWEST_CONTROLS) - len(controls)
        controls = jax.device_put(np.pad(controls, (0, padding)))

    def from_ray(first: int) -> list[R]:
        """The results of up to `BATCHES_PER_COPY` batches, from the ray numbered ``first``."""
        batch_count = min(-(-(count - first) // size), BATCHES_PER_COPY)
        rays = np.minimum(first + np.arange(batch_count * size), count - 1).reshape(
            batch_count, size
        )
        batch = RayBatch.of(model, *take((route, keys, earlier), rays))
        inputs = dict(used=batch.counts.max(1), batch=batch)
        leaves, structure = jax.tree.flatten(inputs)
        per_batch = [
            jax.tree.unflatten(structure, arguments) for arguments in zip(*leaves, strict=True)
        ]
        call = program.fixed(long_job, kernel, controls=controls, **per_batch[0])
        started = [call(controls=controls, **arguments) for arguments in per_batch]
        jax.block_until_ready(started[-1])  # one wait, since each costs a change of thread
        return on_host(started)

    pieces = on_cores(from_ray, range(0, count, size * BATCHES_PER_COPY))
    return [result for piece in pieces for result in piece]


def _takes_large_batches(count: int, long_job: bool) -> bool:
    """Whether to trace ``count`` rays in large batches. On a CPU that is so for a ``long_job``.

    An accelerator's programs are always optimized, so there only the count matters: a large batch
    that is mostly padding would gain nothing.
    """
    return count > rays_per_batch() / 4 if on_accelerator() else long_job


@compiled("kernel")
def _all_rays(
    kernel: Kernel[R], model: PackedModel, route: Route, keys: Vector, earlier: AnyArray | None
) -> R:
    """A kernel's results for all rays, as one program that loops over the batches on each
    device.
    """

    def trace(model: PackedModel, *rays: PyTree) -> R:
        def one_batch(keys: Vector, route: Route, earlier: AnyArray | None) -> R:
            return RayBatch.of(model, route, keys, earlier).run(kernel, None, model.controls)

        return in_ray_batches(one_batch, *rays, size=rays_per_batch())

    return on_each_shard(trace, model, keys, route, earlier)


@compiled("kernel")
def _batch_values(kernel: Kernel[R], used: Array, controls: AnyArray | None, batch: RayBatch) -> R:
    """A kernel's results for one batch, with the rays last.

    ``used`` is the most legs that any of its rays has. ``controls`` holds all splines' control
    values.
    """
    return batch.run(kernel, used, controls)


@compiled("kernel")
def _batch_derivatives(
    kernel: Kernel[Predicted], used: Array, controls: AnyArray | None, batch: RayBatch
) -> Derivatives:
    """A kernel's values and derivatives for one batch, with the rays first.

    ``used`` is the most legs that any of its rays has. ``controls`` holds all splines' control
    values.
    """
    found = reverse_mode(kernel, used, controls, batch)
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), found)
