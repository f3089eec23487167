"""What is known of a model beforehand, as data that follow from its numbers with no rays.

A model's numbers are all its parameters as one vector, and a place is an index into it: ``place``
maps names to those. A field is a 3D spline that varies one rock parameter within a layer. A `Scale`
is a divisor of a prior, Σ factors·numbers[places] + offset, given as (places, factors, offset).
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxmoveout.earth.fields import variable_parameters
from jaxmoveout.earth.interfaces import Spline
from jaxmoveout.earth.model import Model, named_bodies, named_fields_of, named_interfaces
from jaxmoveout.earth.splines import curvature_stencils, nodes_of, slope_stencils
from jaxmoveout.media.packing import local_vp0
from jaxmoveout.media.roles import ANGLE, number
from jaxmoveout.numerics.arrays import AnyArray, as_floats
from jaxmoveout.parameters.constraints import ResolvedConstraints, interface_above
from jaxmoveout.parameters.naming import VectorLayout, fields_of, owner
from jaxmoveout.parameters.random_fields import RandomField

# A field with no prior gets this fraction of its velocity, or this much of ε, or of 180°.
USUAL_STD = 0.05
MEAN_OVER = 1.0  # km: a prior on relative slope is that of its mean over this distance
Scale = tuple[list[int], list[float], float]  # the places, factors and offset of one of `Scales`
_UNSCALED: Scale = [0], [0.0], 1.0


def with_field_priors(resolved: ResolvedConstraints) -> tuple[ResolvedConstraints, list[str]]:
    """Give a default prior to each free field that has none, since many nodes have few rays.

    Its standard deviation is the fraction `USUAL_STD` of vp0 for a velocity, of vp0² for a
    stiffness, of 180° for an angle, and of 1 otherwise. It also returns a sentence on the prior of
    each free field.
    """
    priors, notes = dict(resolved.random_fields), []
    for name in fields_of(resolved.free):
        field = named_fields_of(resolved.model)[name]
        medium = named_bodies(resolved.model)[owner(name)].medium
        role = variable_parameters(medium)[name.rpartition(".")[2]]
        size = 180.0 if role.unit == ANGLE.unit else local_vp0(medium) ** role.speed_power
        usual = RandomField.usual(round(USUAL_STD * size, 3), field)
        kind = "written" if name in priors else "default"
        notes.append(priors.setdefault(name, usual).described(name, field, kind))
    return resolved._replace(random_fields=priors), notes


class Scales(NamedTuple):
    """Divisors of the priors, each Σ factors·numbers[places] + offset, which is 1 at the start.

    Slower rock makes all depths and all changes of velocity smaller, and a prior of fixed size
    would reward it for that. So such a prior is divided by a relative depth or velocity.
    """

    group: AnyArray  # (priors,): which divisor each takes
    places: AnyArray  # (groups, terms)
    factors: AnyArray
    offset: AnyArray  # (groups,)


class Priors(NamedTuple):
    """Priors as linear data: Σ factors·numbers[places], divided by its scale, is centre ± std.

    Those on single numbers come first, then splines' curvatures and relative slopes, then fields.
    """

    places: np.ndarray  # (priors, terms)
    factors: np.ndarray
    scales: Scales | None
    centres: np.ndarray
    stds: np.ndarray


def priors_of(resolved: ResolvedConstraints, layout: VectorLayout) -> Priors:
    """All priors of some resolved constraints, as rows of linear data on the model's numbers.

    A prior on one number is as the user gave it. The curvatures of a spline, and the slopes of a
    layer's thickness, have the centre zero at each node. A field has one row of unit variance for
    each node, centred on its written values. `Scales` says why the last three kinds have divisors.
    """
    place = {name: index for index, name in enumerate(layout.names)}
    single = np.array([place[name] for name in resolved.prior], int)[:, None]
    groups, scales = [(single, np.ones(single.shape))], [_UNSCALED]
    stated = [np.reshape(list(resolved.prior.values()), (-1, 2))]
    for name, std in resolved.smoothing.items():
        spline, first = named_interfaces(resolved.model)[name], place[f"{name}.spline[0][0]"]
        assert isinstance(spline, Spline)
        places, factors = curvature_stencils(spline)
        groups.append((first + places, factors))
        stated.append(np.tile([0.0, std], (len(places), 1)))
        scales.append(_depth_scale(resolved, name, first))
    for name, std in resolved.relative_slopes.items():
        groups.append(_relative_slopes(resolved.model, name, place))
        stated.append(
            np.tile([0.0, std * _per_node(resolved.model, name)], (len(groups[-1][0]), 1))
        )
        # For given times, a layer's thickness grows with its velocity.
        middle = resolved.middle_depths.get(owner(name))
        scales.append(
            _UNSCALED
            if middle is None
            else _speed_scale(resolved, f"{owner(name)}.vp0", middle, place)
        )
    for name, prior in resolved.random_fields.items():
        field = named_fields_of(resolved.model)[name]
        places, factors = prior.stencils(field)
        groups.append((place[f"{name}.spline[0][0][0]"] + places, factors))
        centres = (np.ravel(as_floats(field.spline))[places] * factors).sum(1)
        stated.append(np.c_[centres, np.ones(len(places))])
        scales.append(velocity_scale(resolved, name, place))
    group = np.repeat(np.arange(len(groups)), [len(places) for places, _ in groups])
    scale_places, scale_factors = _stacked_rows(
        [(np.array([places], int), np.array([factors])) for places, factors, _ in scales]
    )
    offsets = np.array([offset for _, _, offset in scales])
    scaled = Scales(group, scale_places, scale_factors, offsets) if scale_factors.any() else None
    return Priors(*_stacked_rows(groups), scaled, *np.concatenate(stated).T)


def _per_node(model: Model, name: str) -> float:
    """The ratio of white noise's standard deviation at a spline's nodes to that of its mean over
    `MEAN_OVER` each way: √Π(`MEAN_OVER`/spacing), for the axes that have several nodes.

    With a prior multiplied by it, the errors of a depth hardly depend on the spacing.
    """
    nodes = nodes_of([named_interfaces(model)[name]])  # type: ignore[list-item]
    return float(np.sqrt(np.prod(MEAN_OVER / nodes.spacing, where=nodes.size > 1)))


def _relative_slopes(
    model: Model, name: str, place: Mapping[str, int]
) -> tuple[np.ndarray, np.ndarray]:
    """The places and factors of the slopes of a layer's thickness, at the nodes of its bottom.

    Each row gives one slope as Σ factors·numbers[places]: that of the bottom ``name`` minus that of
    the bottom above. Where one of the two interfaces has no data, the thickness that makes these
    smallest levels off. A prior on curvature alone would continue its trend, until the two cross.
    """
    above = str(interface_above(model, name))
    bottom, top = (named_interfaces(model)[interface] for interface in (name, above))
    assert isinstance(bottom, Spline) and isinstance(top, Spline)
    lower, upper = slope_stencils(bottom, bottom), slope_stencils(top, bottom)
    firsts = [place[f"{interface}.spline[0][0]"] for interface in (name, above)]
    places = np.hstack([firsts[0] + lower.places, firsts[1] + upper.places])
    return places, np.hstack([lower.factors, -upper.factors])


def _stacked_rows(groups: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """The places and factors (rows, terms) of several groups, each stacked with zero padding."""
    width = max(places.shape[1] for places, _ in groups)
    places, factors = (
        np.concatenate([np.pad(array, [(0, 0), (0, width - array.shape[1])]) for array in arrays])
        for arrays in zip(*groups, strict=True)
    )
    return places, factors


def _depth_scale(resolved: ResolvedConstraints, name: str, first: int) -> Scale:
    """The `Scale` of a prior on curvature: the spline's mean depth under the surface, divided by
    that at the start, or 1 if it has no mean depth. ``first`` is the place of its first node among
    the numbers.
    """
    if name not in resolved.mean_depths:
        return _UNSCALED
    nodes, depth, surface = resolved.mean_depths[name]
    share = np.full(len(nodes), 1 / (len(nodes) * (depth - surface)))
    return (first + nodes).tolist(), share.tolist(), -surface / (depth - surface)


def velocity_scale(resolved: ResolvedConstraints, name: str, place: Mapping[str, int]) -> Scale:
    """The `Scale` of a field's prior. For the field of a velocity it is that velocity half way down
    its nodes, divided by that at the start. For any other field it is 1.
    """
    middle = float(np.mean(named_fields_of(resolved.model)[name].z_range))
    return _speed_scale(resolved, name.replace(".field.", "."), middle, place)


def _speed_scale(
    resolved: ResolvedConstraints, name: str, depth: float, place: Mapping[str, int]
) -> Scale:
    """The `Scale` that is a velocity at a depth (km), divided by its value at the start.

    That velocity is vp0 + kz·(depth − datum) for a ``name`` such as ``layer1.vp0``, or vs0 for one
    such as ``layer1.vs0``. For any other ``name`` the scale is 1.
    """
    body, key = named_bodies(resolved.model)[owner(name)], name.rpartition(".")[2]
    if key not in ("vp0", "vs0") or name not in place:
        return _UNSCALED
    weights = {key: 1.0}
    if key == "vp0" and body.kz is not None:
        weights["kz"] = float(depth - number(body, "datum"))
    speed = float(number(body.medium, key) + weights.get("kz", 0) * number(body, "kz"))
    if speed <= 0:
        return _UNSCALED
    return (
        [place[f"{owner(name)}.{part}"] for part in weights],
        [weight / speed for weight in weights.values()],
        0.0,
    )
