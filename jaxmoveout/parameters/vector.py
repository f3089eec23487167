"""The map between a model and the vector x that solvers move.

x holds the free numbers, each over its natural scale. Where a dip and its azimuth are both free it
holds dip·cos(azimuth) and dip·sin(azimuth) instead, which are regular at zero dip.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.earth.interfaces import to_polar
from jaxmoveout.earth.model import Model
from jaxmoveout.numerics.pytree import pytree, static
from jaxmoveout.parameters.constraints import Resolved
from jaxmoveout.parameters.naming import Layout, by_name, flatten, key, left_out
from jaxmoveout.parameters.scales import model_depth, natural_scale
from jaxmoveout.parameters.ties import Rule, Tied

_AZIMUTH_OF = {"dip": "azimuth", "tilt": "tilt_azimuth"}
STEEPEST_DIP = 89.9


@pytree
class Parameters:
    numbers: Any  # all of the model's, free or not
    scale: Any
    lower: Any  # bounds on x
    upper: Any
    layout: Layout = static()
    free: tuple[int, ...] = static()
    polar: tuple[tuple[int, int], ...] = static()  # places in x of each dip and its azimuth
    ties: tuple[tuple[str, Rule], ...] = static()
    absent: tuple[str, ...] = static()  # left out of the model, but a tie may read them

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.layout.names[index] for index in self.free)

    @property
    def is_earth(self) -> bool:
        return (
            self.layout.treedef.node_data() is not None
            and self.layout.treedef.node_data()[0] is Model
        )

    @property
    def start_values(self) -> Any:
        return self.numbers[np.array(self.free, int)]

    def values(self, x: Any) -> Any:
        """The free numbers (..., free) in their own units, with azimuths nearest the model's."""
        xp = _namespace(x, self.numbers)
        values = x * xp.broadcast_to(self.scale, x.shape)
        if not self.polar:
            return values
        dips, azimuths = np.array(self.polar).T
        near = xp.broadcast_to(self.start_values, x.shape)
        sign = xp.where(near[..., dips] < 0, -1.0, 1.0)
        dip, azimuth = to_polar(sign * values[..., dips], sign * values[..., azimuths], xp)
        azimuth = azimuth - 360 * xp.round((azimuth - near[..., azimuths]) / 360)
        return self._with_pairs(values, sign * dip, azimuth)

    def coordinates(self, values: Any) -> Any:
        """The inverse of `values`."""
        xp = _namespace(values, self.numbers)
        if self.polar:
            dips, azimuths = np.array(self.polar).T
            dip, azimuth = values[..., dips], xp.radians(values[..., azimuths])
            values = self._with_pairs(values, dip * xp.cos(azimuth), dip * xp.sin(azimuth))
        return values / xp.broadcast_to(self.scale, values.shape)

    def local_axes(self, x: Array) -> tuple[Array, Array]:
        """A rotation of x onto axes that each change one named number, and the change per unit."""
        turn, scale = jnp.eye(len(x)), jnp.asarray(self.scale)
        if not self.polar:
            return turn, scale
        (i, j), values = np.array(self.polar).T, self.values(x)
        cos, sin = jnp.cos(jnp.radians(values[j])), jnp.sin(jnp.radians(values[j]))
        turn = turn.at[np.r_[i, i, j, j], np.r_[i, j, i, j]].set(
            jnp.concatenate([cos, -sin, sin, cos])
        )
        return turn, scale.at[j].set(jnp.degrees(scale[j] / values[i]))

    def all_numbers(self, x: Any) -> Any:
        xp, index = _namespace(x, self.numbers), np.arange(len(self.layout.names))
        index[list(self.free)] = len(index) + np.arange(len(self.free))
        numbers = xp.concatenate([self.numbers, self.values(x)])[index]
        if not self.ties:
            return numbers
        named = dict.fromkeys(self.absent, 0.0) | dict(zip(self.layout.names, numbers, strict=True))
        lookup = Tied(named, dict(self.ties), self.layout.unflatten(np.zeros(len(index))))
        return xp.stack([xp.asarray(lookup[name], dtype=float) for name in self.layout.names])

    def model(self, x: Any) -> Any:
        return self.layout.unflatten(self.all_numbers(x))

    def dips_are_valid(self, numbers: Array) -> Array:
        dips = np.array([i for i, name in enumerate(self.layout.names) if key(name) == "dip"], int)
        return (jnp.abs(numbers[dips]) < STEEPEST_DIP).all()

    def _with_pairs(self, values: Any, first: Any, second: Any) -> Any:
        index = np.arange(len(self.free))
        index[np.array(self.polar).T.ravel()] = len(index) + np.arange(2 * len(self.polar))
        return _namespace(values, first).concatenate([values, first, second], -1)[..., index]


def choose_parameters(resolved: Resolved, depth: float, width: float) -> Parameters:
    """``depth`` and ``width`` (km) are the data's rough reach, for the scales of interfaces."""
    model, free = resolved.model, resolved.free
    layout, numbers = flatten(model)
    named = by_name(layout.names, numbers)
    depth = max(depth, model_depth(named)) or 1.0
    scale = np.array([natural_scale(model, name, named, depth, width) for name in free])
    bounds = np.array([resolved.bounds.get(name, (-np.inf, np.inf)) for name in free])
    # A prior, bound or formula on either angle needs the angle itself as a coordinate.
    formulas = " ".join(r for r in resolved.ties.values() if isinstance(r, str) and r not in named)
    plain = [n for n in free if n not in (*resolved.prior, *resolved.bounds) and n not in formulas]
    pairs = [
        (name, name.removesuffix(key(name)) + _AZIMUTH_OF[key(name)])
        for name in (plain if isinstance(model, Model) else ())
        if key(name) in _AZIMUTH_OF
    ]
    lower, upper = bounds.reshape(-1, 2).T / scale
    return Parameters(
        numbers,
        scale,
        lower,
        upper,
        layout,
        tuple(layout.names.index(name) for name in free),
        tuple((free.index(dip), free.index(azimuth)) for dip, azimuth in pairs if azimuth in plain),
        tuple(resolved.ties.items()),
        tuple(left_out(model)) if resolved.ties else (),
    )


def _namespace(*arrays: Any) -> Any:
    """NumPy for NumPy's arrays: on the host, JAX would compile each small operation."""
    return np if all(isinstance(array, np.ndarray) for array in arrays) else jnp
