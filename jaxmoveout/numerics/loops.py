"""JAX's loops, made to work under `shard_map`, and a scan over the legs of rays.

Under `shard_map` a value's type says whether it varies from device to device, and a loop's state
must keep its type. These loops let all of their first state vary as any part of it does.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from jaxmoveout.numerics.arrays import AnyArray, PyTree

C = TypeVar("C")
X = TypeVar("X")
Y = TypeVar("Y")
_ROOT = "root"


def varying_alike(tree: C, *others: PyTree) -> C:
    """Mark every leaf as varying over each mesh axis over which any leaf here or in ``others``
    does. Outside `shard_map` this does nothing.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    axes = frozenset().union(*map(_varying_axes, jax.tree.leaves((tree, others))))

    def cast(leaf: AnyArray) -> AnyArray:
        return jax.lax.pcast(leaf, tuple(axes - _varying_axes(leaf)), to="varying")

    return jax.tree.map(cast, tree)


def while_loop(condition: Callable[[C], AnyArray], body: Callable[[C], C], first: C) -> C:
    """``lax.while_loop`` from the state ``first``, in a form that works under `shard_map`."""
    first = varying_alike(first)
    return jax.lax.while_loop(condition, lambda state: varying_alike(body(state), first), first)


def fori_loop(count: int | AnyArray, body: Callable[[Array, C], C], first: C) -> C:
    """``lax.fori_loop`` over ``count`` steps, in a form that works under `shard_map`."""
    first = varying_alike(first)
    return jax.lax.fori_loop(0, count, lambda k, state: varying_alike(body(k, state), first), first)


def scan(
    step: Callable[[C, X], tuple[C, Y]],
    first: C,
    each: X,
    reverse: bool = False,
    unroll: bool = False,
) -> tuple[C, Y]:
    """``lax.scan`` over the first axis of ``each``, in a form that works under `shard_map`."""
    return jax.lax.scan(step, varying_alike(first, each), each, reverse=reverse, unroll=unroll)


def when(condition: AnyArray, change: Callable[[C], C], state: C) -> C:
    """Return ``change(state)`` if the scalar condition holds, and otherwise the state as it is."""
    state = varying_alike(state)
    return jax.lax.cond(condition, lambda s: varying_alike(change(s), s), lambda s: s, state)


def scan_legs(
    step: Callable[[C, X], tuple[C, Y]],
    idle: Callable[[C, X], Y],
    first: C,
    legs: X,
    used: Array | None,
    upwards: bool,
) -> tuple[C, Y]:
    """`scan` over the first ``used`` legs of rays, or over all if that is None. It returns the last
    state, and the stacked outputs of all legs.

    A leg is the part of a ray between two interfaces, and lies along the first axis of ``legs``.
    ``step(state, leg)`` gives the next state and an output, starting from the state ``first``. A
    leg beyond the first ``used`` leaves the state alone, and gives ``idle(state, leg)``. With
    ``upwards``, the scan runs from the last leg to the first.

    The count is an input of the program, so legs that only pad it cost next to nothing.
    """
    if used is None:
        return scan(step, first, legs, reverse=upwards)

    def skip(state: C, leg: X) -> tuple[C, Y]:
        return state, idle(state, leg)

    # Reverse mode would store all that a step computes, and zeros in its place for a skipped one.
    # Computing it again is cheaper, but for the roots that it searched for.
    policy = jax.checkpoint_policies.save_only_these_names(_ROOT)
    checkpointed = jax.checkpoint(step, prevent_cse=False, policy=policy)

    def step_or_skip(state: C, flagged: tuple[Array, X]) -> tuple[C, Y]:
        return jax.lax.cond(flagged[0], checkpointed, skip, state, flagged[1])

    is_used = jnp.arange(len(jax.tree.leaves(legs)[0])) < used
    return scan(step_or_skip, first, (is_used, legs), reverse=upwards)


def map_legs(function: Callable[..., Y], idle: Y, used: Array | None, *legs: PyTree) -> Y:
    """Apply a function to each of the first ``used`` legs independently; the rest give ``idle``.

    The legs of the rays lie along the first axis of each of ``legs``, and of the result. If
    ``used`` is None, it takes all legs.
    """
    if used is None:
        return jax.vmap(function)(*legs)
    return scan_legs(
        lambda _, leg: (None, function(*leg)), lambda *_: idle, None, legs, used, upwards=True
    )[1]


@jax.custom_batching.custom_vmap
def largest(counts: Array) -> Array:
    """The largest of some integers, and under ``vmap`` of the whole batch. A loop that it bounds
    can then still skip steps, and JAX can still take that in reverse mode.
    """
    return counts.max()


@largest.def_vmap
def _largest_of_batch(size: int, batched: list[bool], counts: Array) -> tuple[Array, bool]:
    """The ``vmap`` rule of `largest`: one maximum for the whole batch, with no batch axis."""
    return largest(counts), False


def saved_for_reverse(found: Y) -> Y:
    """Mark the result of an iteration, so that reverse mode through `scan_legs` stores it and does
    not repeat the iteration.
    """
    return checkpoint_name(found, _ROOT)


def _varying_axes(leaf: AnyArray) -> frozenset:
    """The mesh axes along which a value differs from device to device, under `shard_map`."""
    return jax.typeof(leaf).manual_axis_type.varying
