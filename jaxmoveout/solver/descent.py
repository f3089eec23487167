"""Steps of an optax optimizer, kept within bounds and away from models that have no cost."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmoveout.numerics.arrays import AnyArray, PyTree
from jaxmoveout.solver.folding import Folding

if TYPE_CHECKING:
    import optax

STEPS_PER_ROUND = 100
# From x and the data that must have a value, to the cost: infinite if one of them has none.
Cost = Callable[[Array, AnyArray], Array]


class Descent(NamedTuple):
    z: AnyArray  # the last point that had a cost
    cost: AnyArray
    gradient: AnyArray
    memory: PyTree  # the optimizer's own state
    share: AnyArray  # of each update that is taken; it halves when one leads to no cost
    best: AnyArray  # x
    least: AnyArray


def first_descent(optimizer: "optax.GradientTransformation", z: AnyArray, x: AnyArray) -> Descent:
    """Its first step stays put, and finds the cost."""
    infinite, zero = jnp.array(jnp.inf, z.dtype), jnp.zeros((), z.dtype)
    memory = jax.tree.map(lambda leaf: jnp.array(leaf, jnp.result_type(leaf)), optimizer.init(z))
    return Descent(z, infinite, 0 * z, memory, zero + 1, x, infinite)


def descend(
    optimizer: "optax.GradientTransformation",
    cost: Cost,
    folding: Folding,
    state: Descent,
    present: AnyArray,
    steps: AnyArray,
) -> tuple[Descent, Array]:
    """Up to `STEPS_PER_ROUND` steps, and the cost after each."""
    import optax

    update = optax.with_extra_args_support(optimizer).update

    def of_z(z: Array) -> Array:
        return cost(folding.x(z), present)

    def proposal(old: Descent) -> tuple[Array, PyTree]:
        extras = dict(value=old.cost, grad=old.gradient, value_fn=of_z)
        change, memory = update(old.gradient, old.memory, old.z, **extras)
        return old.z + old.share * change, memory

    def step(index: Array, carry: tuple[Descent, Array]) -> tuple[Descent, Array]:
        old, costs = carry
        z, memory = jax.lax.cond(
            jnp.isinf(old.cost), lambda old: (old.z, old.memory), proposal, old
        )
        value, gradient = jax.value_and_grad(of_z)(z)
        sound = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        moved = Descent(z, value, gradient, memory, jnp.minimum(2 * old.share, 1), *old[-2:])
        stayed = old._replace(memory=memory, share=old.share / 2)
        new = jax.tree.map(lambda yes, no: jnp.where(sound, yes, no), moved, stayed)
        better = sound & (value < old.least)
        best, least = jnp.where(better, folding.x(z), old.best), jnp.where(better, value, old.least)
        return new._replace(best=best, least=least), costs.at[index].set(new.cost)

    return jax.lax.fori_loop(0, steps, step, (state, jnp.zeros(STEPS_PER_ROUND)))
