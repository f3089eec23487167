"""Frozen dataclasses that JAX can look into."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")


def static(default: Any = dataclasses.MISSING) -> Any:
    """A field that is part of the compiled program rather than an input to it."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True)
def pytree(cls: type[T]) -> type[T]:
    plain = cls.__repr__ is object.__repr__
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, repr=plain)(cls))


def take(tree: T, index: Array) -> T:
    """Index every leaf's last axis. An index (legs, rays) gives leaves (legs, ..., rays)."""

    def gather(leaf: Array) -> Array:
        taken = jnp.take(leaf, index, axis=-1, mode="clip")
        return taken if index.ndim == 1 else jnp.moveaxis(taken, -2, 0)

    return jax.tree.map(gather, tree)


def part(tree: T, index: int | slice) -> T:
    """Index every leaf's first axis."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def choose(condition: Array, yes: T, no: T) -> T:
    """``where`` over two trees, with the condition along every leaf's last axes."""
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.broadcast_to(condition, jnp.shape(a)), a, b), yes, no
    )
