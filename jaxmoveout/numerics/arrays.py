"""One code for two kinds of array: NumPy's on the host, and JAX's within a transformation.

The small work around the ray kernels changes shape with every edit of a problem. NumPy runs it with
no compiling, and the same lines trace under ``jit``. A traced value is JAX's stand-in for an array
within ``jit``, ``grad`` or ``vmap``, and has nothing to do with ray tracing.
"""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

T = TypeVar("T")
AnyArray: TypeAlias = Array | np.ndarray
ArrayLike: TypeAlias = jax.typing.ArrayLike | Sequence["ArrayLike"]
PyTree: TypeAlias = Any  # any nest of containers and arrays; Python has no type for it


def is_traced(tree: PyTree) -> bool:
    """Whether any of the values belongs to a JAX transformation."""
    for leaf in jax.tree_util.tree_leaves(tree):
        if type(leaf) is not np.ndarray and isinstance(leaf, jax.core.Tracer):
            return True
    return False


def namespace(*trees: PyTree) -> ModuleType:
    """``jax.numpy`` if any value is traced, or else NumPy."""
    return jnp if is_traced(trees) else np


def on_host(tree: PyTree) -> PyTree:
    """Convert every leaf to a NumPy array. A tree with traced values is returned as it is."""
    return tree if is_traced(tree) else jax.tree.map(np.asarray, tree)


def as_jax(tree: PyTree) -> PyTree:
    """Convert every leaf to a JAX array, which is what pure functions return to users."""
    return tree if is_traced(tree) else jax.device_put(tree)


def while_loop(condition: Callable[[T], AnyArray], body: Callable[[T], T], state: T) -> T:
    """Repeat ``body`` while ``condition`` holds: in Python, or by ``lax`` for a traced state."""
    if is_traced(state):
        return jax.lax.while_loop(condition, body, state)
    while condition(state):
        state = body(state)
    return state


def as_floats(value: object) -> AnyArray:
    return namespace(value).asarray(value, dtype=float)


def concatenated(arrays: Sequence[AnyArray], axis: int) -> AnyArray:
    """Concatenate arrays into a row-major one. NumPy would keep the order of transposed inputs."""
    if is_traced(arrays):
        return jnp.concatenate(arrays, axis)
    shape = list(arrays[0].shape)
    shape[axis] = sum(array.shape[axis] for array in arrays)
    return np.concatenate(arrays, axis, out=np.empty(shape, arrays[0].dtype))


def replaced(array: AnyArray, index: tuple, values: AnyArray, reuse: bool = False) -> AnyArray:
    """A copy with ``array[index] = values``. With ``reuse`` it may be the array itself."""
    if is_traced((array, values)):
        return jnp.asarray(array).at[index].set(values)
    result = np.require(array, requirements="W") if reuse else np.array(array)
    result[index] = values
    return result


def scatter_add(
    values: AnyArray, rows: np.ndarray, places: AnyArray, shape: tuple[int, int, int]
) -> AnyArray:
    """Scatter-add ``values`` (n, columns, k) into zeros of the ``shape`` (rows, columns, places).

    ``values[i, c, j]`` is added to the entry ``[rows[i], c, places[i, j]]``.
    """
    first = (rows[:, None] * shape[1] + np.arange(shape[1])) * shape[2]
    flat = (first[..., None] + places[:, None]).ravel()
    size = shape[0] * shape[1] * shape[2]
    if is_traced((values, places)):
        return jnp.zeros(size).at[flat].add(values.ravel()).reshape(shape)
    return np.bincount(flat, values.ravel(), size).reshape(shape)
