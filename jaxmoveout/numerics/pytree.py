"""Frozen dataclasses that JAX can look into."""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

from jaxmoveout.numerics.arrays import AnyArray, namespace

T = TypeVar("T")


def static(default: object = dataclasses.MISSING) -> Any:
    """A field that is part of the compiled program rather than an input to it."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True)
def pytree(cls: type[T]) -> type[T]:
    """A decorator that makes a class a frozen dataclass, and registers it as a JAX pytree."""
    plain = cls.__repr__ is object.__repr__
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, repr=plain)(cls))


def take(tree: T, index: AnyArray) -> T:
    """Index every leaf's last axis, with indices out of range clipped to it. An index (legs, rays)
    gives leaves (legs, ..., rays).
    """
    xp = namespace(tree, index)

    def gather(leaf: AnyArray) -> AnyArray:
        taken = xp.take(leaf, index, axis=-1, mode="clip")
        outer = range(index.ndim - 1)
        return xp.moveaxis(taken, [leaf.ndim - 1 + axis for axis in outer], list(outer))

    return jax.tree.map(gather, tree)


def part(tree: T, index: int | slice | np.ndarray | tuple | None) -> T:
    """Index every leaf's first axes."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def choose(condition: AnyArray, yes: T, no: T) -> T:
    """``where`` over two trees, with the condition along every leaf's last axes."""
    xp = namespace(condition, yes, no)
    return jax.tree.map(
        lambda a, b: xp.where(xp.broadcast_to(condition, xp.shape(a)), a, b), yes, no
    )


def joined(trees: Sequence[T], axis: int = 0) -> T:
    """Concatenate trees of the same structure, leaf by leaf."""
    xp = namespace(trees)
    return (
        trees[0]
        if len(trees) == 1
        else jax.tree.map(lambda *leaves: xp.concatenate(leaves, axis), *trees)
    )
