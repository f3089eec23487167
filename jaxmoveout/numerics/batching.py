"""Shaping batches of rays so that they stay contiguous and in cache."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from jaxmoveout.numerics.arrays import AnyArray, ArrayLike, PyTree, as_jax, namespace

C = TypeVar("C")
X = TypeVar("X")
Y = TypeVar("Y")
_ROOT = "root"


def in_blocks(function: Callable[..., Y], *arguments: PyTree, size: int) -> Y:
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


def scan_legs(
    step: Callable[[C, X], tuple[C, Y]],
    idle: Callable[[C, X], Y],
    first: C,
    legs: X,
    used: Array | None,
    upwards: bool,
) -> tuple[C, Y]:
    """``lax.scan`` over the first ``used`` legs. The rest leave the state alone, and give `idle`.

    The count is an input of the program, so legs that only pad it cost next to nothing.
    """
    if used is None:
        return jax.lax.scan(step, first, legs, reverse=upwards)

    def skip(state: C, leg: X) -> tuple[C, Y]:
        return state, idle(state, leg)

    # Reverse mode would store all that a step computes, and zeros in its place for a skipped one.
    # Computing it again is cheaper, but for the roots that it searched for.
    policy = jax.checkpoint_policies.save_only_these_names(_ROOT)
    lean = jax.checkpoint(step, prevent_cse=False, policy=policy)

    def step_or_skip(state: C, flagged: tuple[Array, X]) -> tuple[C, Y]:
        return jax.lax.cond(flagged[0], lean, skip, state, flagged[1])

    is_used = jnp.arange(len(jax.tree.leaves(legs)[0])) < used
    return jax.lax.scan(step_or_skip, first, (is_used, legs), reverse=upwards)


def searched(found: Y) -> Y:
    """Marks the result of an iteration, so that `scan_legs` does not repeat it."""
    return checkpoint_name(found, _ROOT)


def rays_last(
    numbers: Sequence[ArrayLike], labels: Sequence[npt.ArrayLike] = ()
) -> tuple[AnyArray, tuple[int, ...]]:
    """Broadcast users' arguments together: the numbers as (count, rays), and the common shape."""
    xp = namespace(numbers)
    arrays = [xp.asarray(number, dtype=float) for number in numbers]
    shape = np.broadcast_shapes(*(np.shape(argument) for argument in (*arrays, *labels)))
    return xp.stack([xp.broadcast_to(array, shape).ravel() for array in arrays]), shape


def rays_first(tree: Y, shape: tuple[int, ...]) -> Y:
    """JAX arrays with every leaf's ray axis in front, where users expect it, in a given shape."""
    xp = namespace(tree)
    moved = jax.tree.map(
        lambda leaf: xp.moveaxis(leaf, -1, 0).reshape((*shape, *leaf.shape[:-1])), tree
    )
    return as_jax(moved)


def padded_count(count: int, least: int = 64) -> int:
    """The next of a few sizes, so that tables of similar length share one compiled program."""
    step = max(least, 2 ** (max(count, 1).bit_length() - 2))
    return -(-max(count, 1) // step) * step


def padded_rows(array: np.ndarray) -> np.ndarray:
    """With rows repeated up to `padded_count`."""
    return np.resize(array, (padded_count(len(array)), *array.shape[1:]))
