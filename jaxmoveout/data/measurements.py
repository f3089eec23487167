"""Data that a function of the user's own predicts."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxmoveout.numerics.arrays import ArrayLike, PyTree
from jaxmoveout.numerics.pytree import pytree, static
from jaxmoveout.numerics.status import Status, flag


@pytree
class Measurements:
    """Data of the user's own: ``function(model)`` predicts ``observed``, to within ``sigma``.

    The function is any JAX function to an array, and NaN from it counts as a missing ray. Without
    ``observed``, the data are the starting model's own predictions.
    """

    function: Callable[[PyTree], ArrayLike] = static()
    observed: ArrayLike | None = None
    sigma: ArrayLike = 1.0

    def predict(self, model: PyTree, observed: Array | None) -> tuple[Array, Array]:
        """The function's values, flattened, and a `Status` for each. ``observed`` is not used."""
        values = jnp.ravel(jnp.asarray(self.function(model), dtype=float))
        return values, flag(~jnp.isfinite(values), Status.NOT_CONVERGED)
