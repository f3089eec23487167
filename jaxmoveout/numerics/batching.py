"""Shaping batches of rays so that they stay contiguous and in cache."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def in_blocks(function: Callable[..., Any], *arguments: Any, size: int) -> Any:
    """Apply a function of rays (last axis of every leaf) to at most ``size`` rays at a time.

    Memory then stays bounded, and an iteration waits only for the slowest ray of its own block.
    """
    count = jax.tree.leaves(arguments)[0].shape[-1]
    if count <= size:
        return function(*arguments)
    blocks = -(-count // size)
    size = -(-count // blocks)

    def split(leaf: Array) -> Array:
        padding = [(0, 0)] * (leaf.ndim - 1) + [(0, blocks * size - count)]
        padded = jnp.pad(leaf, padding, mode="edge")
        return jnp.moveaxis(padded.reshape(*leaf.shape[:-1], blocks, size), -2, 0)

    def join(leaf: Array) -> Array:
        return jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1)[..., :count]

    results = jax.lax.map(lambda block: function(*block), jax.tree.map(split, arguments))
    return jax.tree.map(join, results)


def lanes_as_rays(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make ``vmap`` of a function of rays lengthen the ray axis instead of adding one in front.

    A few rays times many realizations then vectorize as well as many rays do. The result can be
    differentiated in forward mode only.
    """
    folded = jax.custom_batching.custom_vmap(function)

    @folded.def_vmap
    def fold(lanes: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        def merge(leaf: Array, has_lanes: bool) -> Array:
            leaf = leaf if has_lanes else jnp.broadcast_to(leaf, (lanes, *leaf.shape))
            return jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1)

        def unmerge(leaf: Array) -> Array:
            return jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], lanes, -1), -2, 0)

        results = folded(*jax.tree.map(merge, list(arguments), batched))
        return jax.tree.map(unmerge, results), jax.tree.map(lambda _: True, results)

    return folded


def rays_last(numbers: Sequence[Any], labels: Sequence[Any] = ()) -> tuple[Array, tuple[int, ...]]:
    """Broadcast users' arguments together: the numbers as (count, rays), and the common shape."""
    arrays = [jnp.asarray(number, dtype=float) for number in numbers]
    shape = np.broadcast_shapes(*(np.shape(argument) for argument in (*arrays, *labels)))
    return jnp.stack([jnp.broadcast_to(array, shape).ravel() for array in arrays]), shape


def rays_first(tree: Any, shape: tuple[int, ...]) -> Any:
    """Move every leaf's ray axis to the front, where users expect it, and give it a shape."""
    return jax.tree.map(
        lambda leaf: jnp.moveaxis(leaf, -1, 0).reshape((*shape, *leaf.shape[:-1])), tree
    )


def padded_count(count: int, least: int = 64) -> int:
    """The next of a few sizes, so that tables of similar length share one compiled program."""
    step = max(least, 2 ** (max(count, 1).bit_length() - 2))
    return -(-max(count, 1) // step) * step


def padded_rows(array: np.ndarray) -> np.ndarray:
    """With rows repeated up to `padded_count`."""
    return np.resize(array, (padded_count(len(array)), *array.shape[1:]))
