"""Shaping batches of rays so that they stay contiguous and in cache."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from jaxmoveout.numerics.arrays import AnyArray, ArrayLike, PyTree, as_jax, is_traced, namespace
from jaxmoveout.numerics.loops import varying_alike

Y = TypeVar("Y")


def in_ray_batches(function: Callable[..., Y], *arguments: PyTree, size: int) -> Y:
    """Apply a function of rays (last axis of every leaf) to at most ``size`` rays at a time.

    Memory then stays bounded, and an iteration waits only for the slowest ray of its own batch.
    """
    count = jax.tree.leaves(arguments)[0].shape[-1]
    if count <= size:
        return function(*arguments)
    batches = -(-count // size)
    size = -(-count // batches)

    def split(leaf: Array) -> Array:
        padding = [(0, 0)] * (leaf.ndim - 1) + [(0, batches * size - count)]
        padded = jnp.pad(leaf, padding, mode="edge")
        return jnp.moveaxis(padded.reshape(*leaf.shape[:-1], batches, size), -2, 0)

    def join(leaf: Array) -> Array:
        return jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1)[..., :count]

    results = jax.lax.map(lambda batch: function(*batch), jax.tree.map(split, arguments))
    return jax.tree.map(join, results)


def in_batches(program: Callable[[PyTree], PyTree], items: PyTree, size: int) -> PyTree:
    """Run a compiled program on ``size`` items at a time, and join its results on the host.

    The items lie along the first axis of every leaf. The last batch is padded, so that one program
    serves all. Each batch is dispatched without waiting for the one before.
    """
    count = len(jax.tree.leaves(items)[0])
    order = np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)
    results = [program(jax.tree.map(lambda leaf, rows=rows: leaf[rows], items)) for rows in order]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


def on_each_shard(function: Callable[..., Y], shared: PyTree, keys: AnyArray, *rays: PyTree) -> Y:
    """Call ``function(shared, keys, *rays)``. If the ray axis of the keys is sharded over devices,
    each device runs it on its own rays, under `shard_map`, with a whole copy of ``shared``. The
    ``keys``, the ``rays`` and the results have the ray axis last.
    """
    if not (sharding := _sharding_of_rays(keys)):
        return function(shared, keys, *rays)

    def moved(tree: PyTree, source: int, destination: int) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, source, destination), tree)

    def on_one_device(shared: PyTree, rays: PyTree) -> Y:
        return moved(varying_alike(function(shared, *moved(rays, 0, -1)), rays), -1, 0)

    replicated = PartitionSpec()
    mesh, spec = sharding.mesh, sharding.spec
    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
        mapped = jax.shard_map(on_one_device, in_specs=(replicated, spec), out_specs=spec)
        given = jax.sharding.reshard((shared, moved((keys, *rays), -1, 0)), (replicated, spec))
        return moved(mapped(*given), 0, -1)


def _sharding_of_rays(array: AnyArray) -> NamedSharding | None:
    """How a traced array's last (ray) axis is split over devices, as the sharding of an array that
    has its rays first. It is None if the array is not traced, or that axis is not split.
    """
    if not is_traced(array) or not (sharding := jax.typeof(array).sharding).spec[-1]:
        return None
    return NamedSharding(sharding.mesh, PartitionSpec(sharding.spec[-1]))


def vmap_as_rays(function: Callable[..., Y]) -> Callable[..., Y]:
    """Make ``vmap`` of a function of rays lengthen the ray axis instead of adding one in front.

    A few rays times many realizations then vectorize as well as many rays do. Derivatives are
    those of the plain function, since JAX cannot transpose a custom batching rule.
    """
    folded = jax.custom_batching.custom_vmap(function)

    @folded.def_vmap
    def fold(count: int, batched: PyTree, *arguments: PyTree) -> tuple[PyTree, PyTree]:
        def merge(leaf: Array, is_batched: bool) -> Array:
            leaf = leaf if is_batched else jnp.broadcast_to(leaf, (count, *leaf.shape))
            return jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1)

        def unmerge(leaf: Array) -> Array:
            return jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], count, -1), -2, 0)

        results = folded(*jax.tree.map(merge, list(arguments), batched))
        return jax.tree.map(unmerge, results), jax.tree.map(lambda _: True, results)

    differentiable = jax.custom_jvp(lambda *arguments: folded(*arguments))
    differentiable.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return differentiable


def rays_last(
    numbers: Sequence[ArrayLike], labels: Sequence[npt.ArrayLike] = ()
) -> tuple[AnyArray, tuple[int, ...]]:
    """Broadcast arguments together, and flatten them to one axis of rays.

    Returns the ``numbers`` stacked as (count, rays), and the common shape. The ``labels``, such as
    the names of modes, take part in that shape alone.
    """
    xp = namespace(numbers)
    arrays = [xp.asarray(number, dtype=float) for number in numbers]
    shape = np.broadcast_shapes(*(np.shape(argument) for argument in (*arrays, *labels)))
    flat = [xp.broadcast_to(array, shape).ravel() for array in arrays]
    if sharding := next(filter(None, map(_sharding_of_rays, flat)), None):
        flat = jax.sharding.reshard(flat, sharding)
    return xp.stack(flat), shape


def rays_first(tree: Y, shape: tuple[int, ...]) -> Y:
    """Move every leaf's ray axis to the front and give it a ``shape``, as JAX arrays for users."""
    xp = namespace(tree)
    moved = jax.tree.map(
        lambda leaf: xp.moveaxis(leaf, -1, 0).reshape((*shape, *leaf.shape[:-1])), tree
    )
    return as_jax(moved)


def padded_count(count: int, least: int = 64) -> int:
    """Round a count up to one of a few sizes, so that similar tables share one compiled program.

    The sizes are powers of two and 1.5 times those, but no less than ``least`` apart.
    """
    step = max(least, 2 ** (max(count, 1).bit_length() - 2))
    return -(-max(count, 1) // step) * step


def padded_rows(array: np.ndarray) -> np.ndarray:
    """Lengthen an array to `padded_count` rows, by repeating its rows from the first."""
    return np.resize(array, (padded_count(len(array)), *array.shape[1:]))
