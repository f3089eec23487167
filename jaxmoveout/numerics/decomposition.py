"""The singular value decomposition, on the host or traced."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoveout.numerics.arrays import AnyArray, is_traced, namespace

# Batched LAPACK calls can deadlock XLA's CPU thread pool, so ``vmap`` loops over this one.
_svd = jax.custom_batching.sequential_vmap(lambda m: tuple(jnp.linalg.svd(m, full_matrices=False)))


def decompose(matrix: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """U, S and Vᵀ, with a singular value for each column even if the rows are fewer."""
    rows, columns = matrix.shape
    tall = namespace(matrix).pad(matrix, [(0, max(columns - rows, 0)), (0, 0)])
    if is_traced(tall):
        left, singular, vectors = _svd(tall)
    elif np.isfinite(tall).all():
        left, singular, vectors = np.linalg.svd(tall, full_matrices=False)
    else:
        left, singular, vectors = (np.full(n, np.nan) for n in (tall.shape, columns, [columns] * 2))
    return left[:rows], singular, vectors
