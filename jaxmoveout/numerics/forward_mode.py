"""Values and derivatives, along any number of directions, of functions that trace no rays.

A fit is one of several inversions that run as a batch. Each has a vector of inputs, which a
function is differentiated with respect to, and may have ``extra`` arguments, which it is not. A
``long_job`` takes an optimized program, which is slower to compile and faster to run.
"""

import hashlib
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.numerics.arrays import AnyArray, PyTree, is_traced, namespace, on_host
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.numerics.pytree import joined, part

DIRECTIONS_PER_CALL = 8  # fixed, so that one compiled program serves any number of them
FITS_PER_CALL = 32  # up to a quarter as many fits are taken one at a time


class Function(Protocol):
    """A pytree that maps one fit's inputs and extras to values and a status."""

    def __call__(self, inputs: Array, extra: PyTree, /) -> tuple[Array, Array]: ...


class Differentiated(NamedTuple):
    """A function's values and status for each fit, and its derivatives along some directions."""

    values: AnyArray  # (fits, values)
    status: AnyArray
    tangents: AnyArray  # (fits, values, directions)


def evaluate(
    function: Function, inputs: AnyArray, extra: PyTree = None, long_job: bool = True
) -> tuple[AnyArray, AnyArray]:
    """Run a function, compiled, on one fit's inputs. Returns its values and status on the host."""
    return on_host(_evaluated.for_job(long_job)(function, inputs, extra))


def fingerprint(function: Callable[[PyTree], PyTree], inputs: PyTree) -> str:
    """A hash of what a user's function computes now, from its traced operations and constants.

    It may read variables that have changed since it was last compiled, so a program is keyed by
    this as well as by the function.
    """
    traced = jax.make_jaxpr(lambda inputs: function(inputs))(inputs)
    digest = hashlib.sha256(re.sub(r"0x\w+", "", str(traced)).encode())
    for constant in traced.consts:
        is_key = jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return digest.hexdigest()


def push_forward(
    function: Function,
    inputs: AnyArray,
    tangents: AnyArray,
    extra: PyTree = None,
    long_job: bool = True,
) -> Differentiated:
    """A function's values and directional derivatives for a batch of fits, by forward mode.

    ``inputs`` is (fits, n). ``tangents`` is (fits, n, directions), or (1, n, directions) if all
    fits share them.
    """
    tangents = namespace(tangents).broadcast_to(tangents, (len(inputs), *tangents.shape[1:]))
    if is_traced((function, inputs, tangents, extra)):
        return _jvp(function, inputs, tangents, extra)
    fits, _, directions = tangents.shape
    size = FITS_PER_CALL if fits > FITS_PER_CALL // 4 else 1
    program = _jvp.for_job(long_job)
    tangents = np.pad(tangents, [(0, 0), (0, 0), (0, -directions % DIRECTIONS_PER_CALL)])
    batches = []
    for first in range(0, fits, size):
        rows = np.minimum(np.arange(first, first + size), fits - 1)
        point, extras = inputs[rows], part(extra, rows)
        groups = np.split(tangents[rows], tangents.shape[2] // DIRECTIONS_PER_CALL, axis=2)
        found = on_host([program(function, point, group, extras) for group in groups])
        together = np.concatenate([result.tangents for result in found], axis=2)[..., :directions]
        batches.append(found[0]._replace(tangents=together))
    return part(joined(batches), slice(fits))


def pull_back(function: Function, inputs: np.ndarray, values: int) -> Iterator[np.ndarray]:
    """Yield the Jacobian (values, n) of a function at one fit's ``inputs`` (n,) by reverse mode, a
    few rows at a time. ``values`` is the number of the function's values.
    """
    for first in range(0, values, DIRECTIONS_PER_CALL):
        rows = 1.0 * (np.arange(first, first + DIRECTIONS_PER_CALL)[:, None] == np.arange(values))
        yield np.asarray(_vjp(function, inputs, rows))[: values - first]


@compiled()
def _vjp(function: Function, inputs: AnyArray, rows: AnyArray) -> Array:
    """The product of ``rows`` (k, values) with the function's Jacobian (values, n)."""
    pull = jax.vjp(lambda x: function(x, None)[0], jnp.asarray(inputs))[1]
    return jax.vmap(pull)(rows)[0]


@compiled()
def _evaluated(function: Function, inputs: AnyArray, extra: PyTree) -> tuple[Array, Array]:
    return function(jnp.asarray(inputs), extra)


@compiled()
def _jvp(function: Function, inputs: AnyArray, tangents: AnyArray, extra: PyTree) -> Differentiated:
    """The values, status and Jacobian-vector products for each fit and each of its tangents."""

    def along(point: AnyArray, tangent: AnyArray, extra: PyTree) -> tuple[Array, Array, Array]:
        return jax.jvp(lambda x: function(x, extra), (point,), (tangent,), has_aux=True)

    each_direction = jax.vmap(along, (None, 1, None), (None, 1, None))
    values, changes, status = jax.vmap(each_direction)(inputs, tangents, extra)
    return Differentiated(values, status, changes)
