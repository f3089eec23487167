"""The map between a model and the vector x that solvers move, and the natural scales of x.

A model's numbers are all its parameters as one vector. x holds the free ones, each divided by its
natural scale: a modest change, such as 10 % of a velocity or 0.1 in ε. Where a dip and its azimuth
are both free it holds dip·cos(azimuth) and dip·sin(azimuth) instead, which are regular at zero dip.
"""

import numpy as np

from jaxmoveout.earth.interfaces import rough_depth, to_polar
from jaxmoveout.earth.model import Model, named_interfaces
from jaxmoveout.media.roles import ModelExtent
from jaxmoveout.numerics.arrays import AnyArray, PyTree, namespace, replaced
from jaxmoveout.numerics.pytree import pytree, static
from jaxmoveout.numerics.sparse import Sparse, sparse_matrix
from jaxmoveout.parameters.constraints import ResolvedConstraints
from jaxmoveout.parameters.naming import VectorLayout, flatten, named_fields, role_of, sibling
from jaxmoveout.parameters.tie_map import Ties, ties_of


@pytree
class Parameters:
    """The free parameters of a model, and the map between the vector x and the model's numbers."""

    numbers: AnyArray  # all of the model's, free or not; a sweep has a row for each model
    scale: AnyArray  # (free,): the natural scale of each free number
    lower: AnyArray  # bounds on x
    upper: AnyArray
    ties: Ties | None
    layout: VectorLayout = static()
    free: tuple[int, ...] = static()  # the places of the free numbers among all
    polar: tuple[tuple[int, int], ...] = static()  # places in x of each dip and its azimuth

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.layout.names[index] for index in self.free)

    @property
    def start_values(self) -> AnyArray:
        """The free numbers (..., free) of the model as it is written, in their own units."""
        return self.numbers[..., np.array(self.free, int)]

    @property
    def start(self) -> AnyArray:
        """The model as it is written, as x."""
        return self.coordinates(self.start_values)

    def values(self, x: AnyArray) -> AnyArray:
        """The free numbers (..., free) in their own units, with azimuths nearest the model's."""
        xp = namespace(x, self)
        values = x * xp.broadcast_to(self.scale, x.shape)
        if not self.polar:
            return values
        dips, azimuths = self._pairs
        near = xp.broadcast_to(self.start_values, x.shape)
        sign = xp.where(near[..., dips] < 0, -1.0, 1.0)
        dip, azimuth = to_polar(sign * values[..., dips], sign * values[..., azimuths])
        azimuth = azimuth - 360 * xp.round((azimuth - near[..., azimuths]) / 360)
        return self._with_pairs(values, sign * dip, azimuth)

    def coordinates(self, values: AnyArray) -> AnyArray:
        """The vector x (..., free) of free numbers in their own units. It undoes `values`."""
        xp = namespace(values, self)
        if self.polar:
            dips, azimuths = self._pairs
            dip, azimuth = values[..., dips], xp.radians(values[..., azimuths])
            values = self._with_pairs(values, dip * xp.cos(azimuth), dip * xp.sin(azimuth))
        return values / xp.broadcast_to(self.scale, values.shape)

    def along_axes(self, jacobian: AnyArray, x: AnyArray) -> AnyArray:
        """A Jacobian (..., free) with respect to x, rotated onto axes that each change one named
        number.

        The two columns of each dip and azimuth become those along and across the dip's direction.

        It may change the array that it is given.
        """
        if not self.polar:
            return jacobian
        i, j = self._pairs
        turn = self._directions(x)[:2]
        east, north = jacobian[..., i], jacobian[..., j]
        cos, sin = (namespace(factor).broadcast_to(factor, east.shape) for factor in turn)
        jacobian = replaced(jacobian, (..., i), cos * east + sin * north, reuse=True)
        return replaced(jacobian, (..., j), cos * north - sin * east, reuse=True)

    def axis_scale(self, x: AnyArray) -> AnyArray:
        """How much each named number changes, in its own unit, for a unit step along its axis of
        `along_axes`. That is its natural scale, which for the azimuth of a dip is divided by the
        dip in radians.
        """
        azimuths = self._pairs[1]
        return replaced(self.scale, (azimuths,), self._directions(x)[2] * self.scale[azimuths])

    def all_numbers(self, x: AnyArray) -> AnyArray:
        """All of the model's numbers at x: free, held and tied."""
        numbers = self._untied(self.values(x))
        return self.ties.applied(numbers) if self.ties else numbers

    def model(self, x: AnyArray) -> PyTree:
        """The model that a single x stands for."""
        return self.layout.unflatten(self.all_numbers(x))

    def linearize(self, x: AnyArray) -> tuple[AnyArray, AnyArray]:
        """All numbers (fits, numbers) at x (fits, free), and their Jacobian with respect to the
        free numbers in their natural scales.

        The Jacobian is (fits, numbers, free), or without ties one for all fits. `over_x` turns a
        Jacobian with respect to those free numbers into one with respect to x.
        """
        numbers, free = self._untied(self.values(x)), np.array(self.free)
        zeros = np.zeros((1, numbers.shape[1], len(free)))
        tangents = replaced(zeros, (0, free, np.arange(len(free))), self.scale)
        if self.ties:
            numbers, jacobian = self.ties.linearize(numbers)
            tied = jacobian @ tangents[:, np.array(self.ties.reads)]
            sets = np.array(self.ties.sets)
            tangents = replaced(tangents.repeat(len(x), 0), (slice(None), sets), tied, reuse=True)
        return numbers, tangents

    def linearize_sparsely(self, x: np.ndarray) -> tuple[np.ndarray, Sparse]:
        """All numbers at a single x, and their sparse Jacobian (numbers, free) with respect to x,
        on the host.
        """
        numbers, free = self._untied(self.values(x)), np.array(self.free)
        count, scale = len(numbers), np.asarray(self.scale)
        tangents = sparse_matrix(scale, free, np.arange(len(free)), (count, len(free)))
        if self.ties:
            (numbers,), (jacobian,) = self.ties.linearize(numbers[None])
            i, j = np.nonzero(jacobian)
            sets, reads = np.array(self.ties.sets)[i], np.array(self.ties.reads)[j]
            tangents += sparse_matrix(jacobian[i, j], sets, reads, (count, count)) @ tangents
        cos, sin, per_radian = self._directions(x)
        turned = self._pair_matrix(cos, sin, -sin * per_radian, cos * per_radian)
        return np.asarray(numbers), tangents @ turned

    def axes(self, x: np.ndarray) -> Sparse:
        """A sparse rotation (free, free) that multiplies a Jacobian with respect to x on the right.

        As in `along_axes`, the two columns of each dip and azimuth become those along and across
        the dip's direction at x. The other columns stay.
        """
        cos, sin, _ = self._directions(x)
        return self._pair_matrix(cos, -sin, sin, cos)

    def over_x(self, jacobian: AnyArray, x: AnyArray) -> AnyArray:
        """A Jacobian (fits, data, free) with respect to the scaled free numbers, turned into one
        with respect to x (fits, free). It may change the array that it is given.

        Only the columns of each dip and its azimuth change, by the chain rule from polar
        coordinates to dip·cos(azimuth) and dip·sin(azimuth).
        """
        if not self.polar:
            return jacobian
        i, j = self._pairs
        cos, sin, per_radian = (a[:, None] for a in self._directions(x))
        along, across = jacobian[..., i], jacobian[..., j] * per_radian
        jacobian = replaced(jacobian, (..., i), cos * along - sin * across, reuse=True)
        return replaced(jacobian, (..., j), sin * along + cos * across, reuse=True)

    @property
    def _pairs(self) -> np.ndarray:
        """The places in x (2, pairs) of the dips, and of their azimuths."""
        return np.array(self.polar, int).reshape(-1, 2).T

    def _directions(self, x: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        """The cosine and sine of each dip's azimuth, and the degrees by which that azimuth turns
        when the dip vector moves one degree across itself.
        """
        values, (i, j) = self.values(x), self._pairs
        xp, azimuth = namespace(values), values[..., j] * np.pi / 180
        return xp.cos(azimuth), xp.sin(azimuth), xp.degrees(1 / values[..., i])

    def _pair_matrix(self, *entries: AnyArray) -> Sparse:
        """The identity, but for these 2 x 2 entries, row by row, at each dip and its azimuth."""
        (i, j), size = self._pairs, len(self.free)
        rest = np.delete(np.arange(size), self._pairs.ravel())
        rows, columns = np.r_[i, i, j, j, rest], np.r_[i, j, i, j, rest]
        return sparse_matrix(np.r_[*entries, np.ones(len(rest))], rows, columns, (size, size))

    def _untied(self, values: AnyArray) -> AnyArray:
        """All of the model's numbers with these free ``values``, before any ties are applied."""
        shape = (*values.shape[:-1], self.numbers.shape[-1])
        held = namespace(self).broadcast_to(self.numbers, shape)
        return replaced(held, (..., np.array(self.free)), values)

    def _with_pairs(self, values: AnyArray, first: AnyArray, second: AnyArray) -> AnyArray:
        """The values with ``first`` in the places of the dips, and ``second`` of their azimuths."""
        both = namespace(first, second).concatenate([first, second], -1)
        return replaced(values, (..., self._pairs.ravel()), both)


def choose_parameters(resolved: ResolvedConstraints, reach: ModelExtent) -> Parameters:
    """The `Parameters` of some resolved constraints, with their natural scales and bounds.

    ``reach`` is the depth and width that the data cover, in km, which set the scales of interfaces.
    A dip and its azimuth stay as they are in x if either has a prior or a bound, or appears in the
    formula of a tie.
    """
    model, free = resolved.model, resolved.free
    layout, numbers = flatten(model)
    index = {name: place for place, name in enumerate(layout.names)}
    scale = natural_scales(model, reach)[[index[name] for name in free]]
    bounds = np.array([resolved.bounds.get(name, (-np.inf, np.inf)) for name in free])
    # A prior, bound or formula on either angle needs the angle itself as a coordinate.
    formulas = " ".join(r for r in resolved.ties.values() if isinstance(r, str) and r not in index)
    plain = [n for n in free if n not in (*resolved.prior, *resolved.bounds) and n not in formulas]
    pairs = [
        (name, sibling(name, azimuth))
        for name in (plain if isinstance(model, Model) else ())
        if (azimuth := role_of(name).azimuth)
    ]
    lower, upper = bounds.reshape(-1, 2).T / scale
    return Parameters(
        numbers,
        scale,
        lower,
        upper,
        ties_of(resolved, layout, numbers) if resolved.ties else None,
        layout,
        tuple(index[name] for name in free),
        tuple((free.index(dip), free.index(azimuth)) for dip, azimuth in pairs if azimuth in plain),
    )


def natural_scales(model: PyTree, reach: ModelExtent) -> np.ndarray:
    """The natural scale of each of a model's numbers, in its own unit; NaN if it is never free.

    ``reach`` is the depth and width that the data cover, in km; the depth is raised to that of the
    deepest interface. In a pytree that is no `Model`, it is a tenth of each number's size, or 0.1
    for a zero.
    """
    layout, values = flatten(model)
    if not isinstance(model, Model):
        return 0.1 * np.where(values != 0, np.abs(values), 1.0)
    depths = [
        rough_depth(interface)
        for interface in named_interfaces(model).values()
        if interface is not None
    ]
    reach = reach._replace(depth=max(reach.depth, *depths) or 1.0)
    scales = []
    for name, field in named_fields(model)[0].items():
        scale = None if field is None else role_of(name).scale
        size = scale(np.asarray(field, float), reach) if scale else np.nan
        scales.append(None if field is None else np.broadcast_to(size, np.shape(field)))
    return np.asarray(layout.flatten(scales))
