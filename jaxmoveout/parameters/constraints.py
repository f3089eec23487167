"""What an inversion may change, and what else is known.

A model's numbers are its scalar parameters, with names such as ``layer1.vp0``. A number is written
if the model gives it, and otherwise left out. A field is a 3D spline that varies one rock parameter
within a layer.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxmoveout.base.errors import InputError, warn
from jaxmoveout.earth.interfaces import Spline
from jaxmoveout.earth.model import Model, is_open, named_fields_of, named_interfaces, named_media
from jaxmoveout.earth.unbuilt import missing_bottoms, with_all_bottoms, with_all_fields
from jaxmoveout.media.isotropic import is_fluid
from jaxmoveout.numerics.arrays import ArrayLike, PyTree
from jaxmoveout.parameters.naming import (
    by_name,
    fields_of,
    flatten,
    key,
    left_out,
    matching,
    owner,
    role_of,
    splines_of,
    standard_name,
    with_zeros,
)
from jaxmoveout.parameters.random_fields import RandomField
from jaxmoveout.parameters.ties import Rule, Tied, expand_ties, without_idle_gradients

_WHOLE_FIELD = re.compile(r"\.field(\.[\w*]+)?$")
SHAPE_PRIORS = {"curvature": "1/km", "relative_slope": "km/km"}  # with their units


@dataclass(frozen=True)
class Constraints:
    """What an inversion may change, and what else is known.

    Parameters are picked out by name (`layer1.vp0`), by prefix (`layer2.bottom`) or with a wildcard
    (`*.vs0`). A number that the model leaves out is freed only by its full name. Values are in the
    parameters' own units: km, km/s and degrees.

    Attributes:
        free: The only free numbers. By default all that are written, except the surface's.
        fixed: Numbers to hold, even if `free` names them.
        prior: For each name, a standard deviation about the model's value, or `(mean, std)`. It
            counts as one more datum. `"layer1.bottom.curvature"` smooths a spline: it is the
            standard deviation, in 1/km, of the second derivatives of depth at its nodes. It holds
            at the start's mean depth, and scales with that depth.
            `"layer2.bottom.relative_slope"` keeps a spline roughly parallel to the spline above
            it: it is the standard deviation of the slope of the thickness between them, in the
            mean over 1 km.
            `"layer1.field.vp0": {"std": 0.15, "length": [0.8, 0.8, 0.4]}` makes a field a
            Gaussian random field about its written values, with correlation lengths in km. A
            number alone is its `std`, with the default lengths.
        bounds: For each name, `(lowest, highest)`. The start must lie between them. Unlike priors,
            bounds do not narrow the errors.
        ties: For each number that follows from others, a formula such as `"0.5 * layer1.epsilon"`,
            or any JAX function of a mapping from names to values. `"a.material": "b.material"`
            gives two media the same rock and gradient, and
            `"layer2.bottom.shape": "layer1.bottom.shape"` keeps interfaces parallel.

    Examples:
        ```python
        constraints = jm.Constraints(
            fixed=["*.vs0"],
            prior={"layer1.vp0": (2.0, 0.02)},
            bounds={"layer1.epsilon": (0.0, 0.5)},
            ties={"layer1.delta": "0.5 * layer1.epsilon"},
        )
        ```
    """

    free: Sequence[str] | None = None
    fixed: Sequence[str] = ()
    prior: Mapping[str, float | tuple[float, float] | Mapping[str, ArrayLike]] = field(
        default_factory=dict
    )
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    ties: Mapping[str, Rule] = field(default_factory=dict)


class ResolvedConstraints(NamedTuple):
    """Constraints number by number, and the model with every number that they need written in."""

    model: PyTree
    free: list[str]
    prior: dict[str, tuple[float, float]]
    bounds: dict[str, tuple[float, float]]
    ties: dict[str, Rule]
    unbuilt: list[int]  # indices of the layers whose bottoms have to come from the data
    smoothing: dict[str, float]  # by spline, the standard deviation of its curvature
    # by spline, the standard deviation of its slope minus that of the bottom above
    relative_slopes: dict[str, float]
    random_fields: dict[str, RandomField]  # the priors of fields
    # By spline: some nodes under the data, their mean depth at the start, and that of the surface.
    mean_depths: Mapping[str, tuple[np.ndarray, float, float]] = {}
    # By layer, if its bottom has times: the depth of its middle at the start.
    middle_depths: Mapping[str, float] = {}


def resolve_constraints(
    model: PyTree,
    constraints: Constraints,
    lit: np.ndarray | None = None,
    ranges: np.ndarray | None = None,
) -> ResolvedConstraints:
    """Turn a user's constraints, with their prefixes and wildcards, into ones on single numbers.

    The model gets its missing bottoms and fields, a zero for each free or tied number that it left
    out, and its tied values. Splines and fields that are asked for by their spacing cover the map
    points ``lit`` and the depth ``ranges``, as in `with_all_fields`.
    """
    missing, shape_priors = [], {}
    field_priors = {
        name: given
        for name, given in constraints.prior.items()
        if isinstance(given, Mapping) or (isinstance(model, Model) and _WHOLE_FIELD.search(name))
    }
    if isinstance(model, Model):
        missing = missing_bottoms(model)
        model = with_all_fields(with_all_bottoms(model, lit), lit, ranges)
        shape_priors = {n: std for n, std in constraints.prior.items() if key(n) in SHAPE_PRIORS}
    written, absent = set(flatten(model)[0].names), left_out(model)
    known = list(flatten(with_zeros(model, absent))[0].names)
    ties = expand_ties(model, constraints.ties, known)

    def select(patterns: Sequence[str]) -> set[str]:
        """The names of the numbers that match any of the patterns."""
        patterns = [patterns] if isinstance(patterns, str) else patterns
        # Only its full name picks out a number that the model leaves out.
        return {
            name
            for pattern in patterns
            for name in matching(model, pattern, known)
            if name in written or standard_name(model, pattern) == name
        }

    free = {name for name in written if owner(name) != "surface"}
    if constraints.free is not None:
        free = select(constraints.free)
    free -= select(constraints.fixed)
    if isinstance(model, Model):
        free -= {f"{name}.vs0" for name, medium in named_media(model).items() if is_fluid(medium)}
    for bottom in missing:
        if any(standard_name(model, name).startswith(bottom) for name in constraints.fixed):
            raise InputError(f"{bottom} is left out, so it cannot be fixed; write it in the model")
        free |= select([bottom])
    ties = without_idle_gradients(ties, {*written, *free})
    ordered = [n for n in known if n in free and n not in ties and role_of(n).scale]

    needed = [*ordered, *ties]
    lookup = Tied(by_name(known, flatten(with_zeros(model, absent))[1]), ties, model)
    model = with_zeros(model, needed)
    layout, _ = flatten(model)
    model = layout.unflatten(np.array([float(lookup[name]) for name in layout.names]))
    number_priors = {
        n: given for n, given in constraints.prior.items() if n not in shape_priors | field_priors
    }
    prior = _by_number(model, number_priors, known, set(needed), "prior")
    bounds = _by_number(model, constraints.bounds, known, set(ordered), "bounds")
    return ResolvedConstraints(
        model,
        ordered,
        {name: _prior(name, given, float(lookup[name])) for name, given in prior.items()},
        {name: _bounds(name, given, float(lookup[name])) for name, given in bounds.items()},
        ties,
        _unbuilt(model, set(ordered)),
        _shape_priors(model, shape_priors, "curvature", needed),
        _shape_priors(model, shape_priors, "relative_slope", needed),
        _random_fields(model, field_priors, needed),
    )


def _by_number(
    model: PyTree, given: Mapping, known: list[str], usable: set[str], what: str
) -> dict:
    """Priors or bounds by the full name of each ``usable`` number that their patterns match.

    ``given`` maps patterns to values, and ``known`` holds the names of all numbers. A pattern that
    matches no usable one gets a warning, in which ``what`` is "prior" or "bounds".
    """
    expanded: dict = {}
    for pattern, value in given.items():
        names = [name for name in matching(model, pattern, known) if name in usable]
        if not names:
            message = f"{pattern} is not free, so its {what} is not used"
            warn(message)
        expanded |= dict.fromkeys(names, value)
    return expanded


def interface_above(model: Model, name: str) -> str | None:
    """The name of the bottom above the bottom ``name``; None if ``name`` is the first layer's
    bottom, or no layer's.
    """
    bottoms = [f"layer{n}.bottom" for n in range(1, len(model.layers) + 1)]
    return dict(zip(bottoms[1:], bottoms, strict=False)).get(name)


def _shape_priors(model: PyTree, given: Mapping, kind: str, needed: list[str]) -> dict[str, float]:
    """For each spline interface, the checked standard deviation of one ``kind`` of prior on its
    shape: "curvature" in 1/km, or "relative_slope", the slope of the thickness of the layer above
    it.

    ``given`` maps the user's patterns to standard deviations. ``needed`` names the free and the
    tied numbers. A spline with none of those is skipped, with a warning if a pattern then has no
    spline left.
    """
    priors: dict[str, float] = {}
    for pattern, std in given.items():
        if key(pattern) != kind:
            continue
        interfaces = named_interfaces(model)
        found = matching(model, pattern, [f"{name}.{kind}" for name in interfaces])
        names = [name.removesuffix(f".{kind}") for name in found]
        all_splines = [
            name for name, interface in interfaces.items() if isinstance(interface, Spline)
        ]
        if not (splines := [name for name in names if name in all_splines]):
            raise InputError(
                f"{pattern} smooths a spline, and {names[0]} is none; "
                "write one, or ask for it with bottom = { spacing = 0.5 }"
            )
        if kind == "relative_slope":
            splines = [name for name in splines if interface_above(model, name) in all_splines]
            if not splines:
                raise InputError(f"{pattern} needs a spline as the bottom of the layer above too")
        if np.ndim(std) or not 0 < std < np.inf:
            raise InputError(
                f"{pattern} needs one positive, finite standard deviation, in {SHAPE_PRIORS[kind]}"
            )
        moving = [name for name in splines if name in splines_of(needed)]
        if not moving:
            warn(f"{splines[0]} is not free, so the prior on its {kind} is not used")
        priors |= dict.fromkeys(moving, float(std))
    return priors


def _random_fields(model: PyTree, given: Mapping, needed: list[str]) -> dict[str, RandomField]:
    """By name, the random-field prior of each free or tied field that a given pattern matches.

    ``given`` maps the user's patterns to priors, and ``needed`` names the free and the tied
    numbers. A pattern whose fields are all held gets a warning.
    """
    priors: dict[str, RandomField] = {}
    for pattern, prior in given.items():
        if not (fields := list(named_fields_of(model)) if isinstance(model, Model) else []):
            raise InputError(f"the prior of {pattern} is a field's, and the model has no field")
        moving = [name for name in matching(model, pattern, fields) if name in fields_of(needed)]
        if not moving:
            warn(f"{pattern} is not free, so its prior is not used")
        fields_by_name = named_fields_of(model)
        priors |= {name: RandomField.parsed(name, prior, fields_by_name[name]) for name in moving}
    return priors


def _prior(name: str, given: float | tuple[float, float], value: float) -> tuple[float, float]:
    """The checked (mean, std) of one number's prior. A std alone is about the model's ``value``."""
    mean, std = np.array(given if np.ndim(given) else (value, given), float)
    if not (np.isfinite([mean, std]).all() and std > 0):
        raise InputError(f"the prior of {name} needs a positive, finite standard deviation")
    return float(mean), float(std)


def _bounds(name: str, given: tuple[float, float], value: float) -> tuple[float, float]:
    """The checked (lowest, highest) of one number, between which its ``value`` must lie.

    A zero in a bottom may lie outside, since that bottom may still have to be built.
    """
    if np.shape(given) != (2,) or not given[0] < given[1]:
        raise InputError(f"the bounds of {name} must be a lowest and a highest value")
    if not given[0] <= value <= given[1] and not (value == 0 and ".bottom." in name):
        raise InputError(f"{name} = {value:g} lies outside its bounds {tuple(given)}")
    return float(given[0]), float(given[1])


def _unbuilt(model: PyTree, free: set[str]) -> list[int]:
    """The indices of the layers whose bottoms have to be built from the data: those whose depth is
    free, and whose free numbers are all zero.
    """
    layout, values = flatten(model)
    numbers = by_name(layout.names, values)
    unbuilt = []
    bottom_count = len(model.layers) - is_open(model) if isinstance(model, Model) else 0
    for index in range(bottom_count):
        bottom = matching(model, f"layer{index + 1}.bottom", layout.names)
        if bottom[0] in free and not any(numbers[name] for name in bottom if name in free):
            unbuilt.append(index)
    return unbuilt
