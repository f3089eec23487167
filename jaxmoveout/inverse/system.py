"""A problem as arrays: from x to all predicted data, and their Jacobian."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.data.terms import Measurements, RayTerm, entries
from jaxmoveout.earth.model import Model
from jaxmoveout.earth.routes import pack_model
from jaxmoveout.inverse.rebuilt import RebuiltTerm
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.numerics.pytree import part, pytree, static
from jaxmoveout.parameters.vector import Parameters
from jaxmoveout.solver.marquardt import Linear

Term = RayTerm | RebuiltTerm | Measurements


@pytree
class System:
    """The data are the terms' one after another, then the numbers that have priors."""

    parameters: Parameters
    terms: tuple[Term, ...]
    sizes: tuple[int, ...] = static()
    priors: tuple[int, ...] = static()

    @property
    def rebuilds(self) -> bool:
        return any(isinstance(term, RebuiltTerm) for term in self.terms)

    def split(self, data: Any) -> list[Any]:
        """One piece (..., size) for each term."""
        ends = np.cumsum(self.sizes)
        return [data[..., end - size : end] for size, end in zip(self.sizes, ends, strict=True)]

    def model(self, x: Array, observed: Array) -> Any:
        model = self.parameters.model(x)
        for term, own in zip(self.terms, self.split(observed), strict=True):
            if isinstance(term, RebuiltTerm):
                model = term.rebuild(model, own)
        return model

    def predict(self, x: Array, observed: Array) -> tuple[Array, tuple[Array, Array]]:
        """The data, with their statuses and whether the model is admissible."""
        numbers = self.parameters.all_numbers(x)
        model = self.model(x, observed)
        parts = [
            t.predict(model, own) for t, own in zip(self.terms, self.split(observed), strict=True)
        ]
        parts.append((numbers[np.array(self.priors, int)], jnp.zeros(len(self.priors), jnp.int32)))
        values, status = map(jnp.concatenate, zip(*parts, strict=True))
        return values, (status, self._admissible(numbers))

    def linearize(self, x: Array, observed: Array) -> Linear:
        if self.rebuilds or not any(isinstance(term, RayTerm) for term in self.terms):
            values, jacobian, (status, admissible) = _forward_mode(self.predict, x, observed)
            return Linear(values, status, jacobian.T, admissible)

        def tables(x: Array) -> tuple:
            numbers = self.parameters.all_numbers(x)
            earth = pack_model(self.parameters.layout.unflatten(numbers))
            return (entries(earth), numbers[np.array(self.priors, int)]), (earth, numbers)

        def of_function(x: Array, term: Measurements) -> tuple[Array, Array]:
            return term.predict(self.parameters.model(x), observed)

        (_, priors), (tangents, prior_rows), (earth, numbers) = _forward_mode(tables, x)
        parts = []
        for term in self.terms:
            if isinstance(term, RayTerm):
                parts.append(term.linearize(earth, tangents))
            else:
                values, jacobian, status = _forward_mode(of_function, x, term)
                parts.append((values, status, jacobian))
        parts.append((priors, jnp.zeros(len(priors), jnp.int32), prior_rows))
        values, status, jacobian = map(jnp.hstack, zip(*parts, strict=True))
        return Linear(values, status, jacobian.T, self._admissible(numbers))

    def _admissible(self, numbers: Array) -> Array:
        model = self.parameters.layout.unflatten(numbers)
        if not isinstance(model, Model):
            return jnp.array(True)
        return pack_model(model)[0].physical.all() & self.parameters.dips_are_valid(numbers)


@compiled()
def linearize_lanes(system: System, x: Array, observed: Array) -> Linear:
    """`System.linearize` with a leading axis of lanes."""
    return jax.vmap(system.linearize)(x, observed)


def linearize_one(system: System, x: Any, observed: Any) -> Linear:
    """Through the same compiled program as a solver with one lane."""
    return _only_lane(linearize_lanes(system, x[None], observed[None]))


@compiled()
def _only_lane(linear: Linear) -> Linear:
    return part(linear, 0)


def _forward_mode(function: Any, x: Array, *arguments: Any) -> tuple[Any, Any, Any]:
    """Value, Jacobian (x first) and auxiliary output."""

    def push(tangent: Array) -> tuple:
        return jax.jvp(lambda x: function(x, *arguments), (x,), (tangent,), has_aux=True)

    return jax.vmap(push, out_axes=(None, 0, None))(jnp.eye(len(x)))
