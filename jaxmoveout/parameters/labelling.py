"""The two labellings of an orthorhombic medium, with x1 and x2 exchanged.

Either horizontal axis can be called x1, so one rock has two sets of Tsvankin's parameters. Values
are the free numbers of several fits, (fits, free), in their own units. A ``medium`` is a name such
as ``layer1``, and a ``reference`` holds the model to compare with as its starting values.
"""

from collections import defaultdict

import numpy as np

from jaxmoveout.earth.model import Model, named_media
from jaxmoveout.media.medium import Columns, Symmetry, Tsvankin
from jaxmoveout.media.orthorhombic import Orthorhombic, exchanged_axes, x2_azimuth
from jaxmoveout.media.registry import kind_of
from jaxmoveout.parameters.naming import by_name, key, owner
from jaxmoveout.parameters.vector import Parameters

_PAIRS = ("epsilon", "delta", "gamma")


def exchangeable(parameters: Parameters) -> list[str]:
    """The names of the orthorhombic media that a fit can relabel: their ``x1_azimuth`` is free, and
    each pair such as ε1 and ε2 is free or held together.
    """
    free, model = parameters.names, _model(parameters)
    return [
        name
        for name, medium in (named_media(model) if model else {}).items()
        if isinstance(medium, Orthorhombic) and f"{name}.x1_azimuth" in free
        if all((f"{name}.{p}1" in free) == (f"{name}.{p}2" in free) for p in _PAIRS)
    ]


def exchanged(parameters: Parameters, values: np.ndarray, medium: str) -> np.ndarray:
    """The values with one medium in its other labelling: ``x1_azimuth`` becomes the azimuth of the
    old x2 axis, and Tsvankin's parameters are converted to match. Held numbers do not change.
    """
    old, model = numbers_of(parameters, values, medium), _model(parameters)
    layers = {f"layer{n}": layer for n, layer in enumerate(model.layers if model else (), 1)}
    aligned = medium in layers and layers[medium].aligned
    tilt, azimuth = ("bottom.dip", "bottom.azimuth") if aligned else ("tilt", "tilt_azimuth")
    with np.errstate(all="ignore"):
        new = exchanged_axes(Tsvankin(*(old[name] for name in Tsvankin._fields)))._asdict()
    new["x1_azimuth"] = x2_azimuth(old["x1_azimuth"], old[tilt], old[azimuth])
    return _with_numbers(parameters, values, medium, new)


def with_other_shear(parameters: Parameters, values: np.ndarray, medium: str) -> np.ndarray:
    """The values with one medium changed so that its fast and slow shear waves, S1 and S2, exchange
    polarizations. Only free numbers change, and a kind of medium with no such variant stays.
    """
    model = _model(parameters)
    other = model and kind_of(named_media(model)[medium]).other_shear
    with np.errstate(all="ignore"):
        new = other(numbers_of(parameters, values, medium)) if other else {}
    return _with_numbers(parameters, values, medium, new)


def other_is_nearer(
    reference: Parameters, values: np.ndarray, other: np.ndarray, medium: str
) -> np.ndarray:
    """For each fit, whether a medium's ``other`` labelling is nearer the reference than that of
    ``values``. If the reference medium is isotropic, whether it is the one with γ1 ≥ γ2.
    """
    if is_isotropic(reference, medium):
        numbers = numbers_of(reference, values, medium)
        return numbers["gamma1"] < numbers["gamma2"]
    return _distance(reference, other, medium) < _distance(reference, values, medium)


def fast_shear_first(parameters: Parameters, values: np.ndarray) -> np.ndarray:
    """The values with γ1 ≥ γ2 in every medium that can be relabelled."""
    for medium in exchangeable(parameters):
        numbers = numbers_of(parameters, values, medium)
        other = exchanged(parameters, values, medium)
        values = np.where((numbers["gamma1"] < numbers["gamma2"])[:, None], other, values)
    return values


def wrapped(reference: Parameters, values: np.ndarray) -> np.ndarray:
    """The values, with each ``x1_azimuth`` moved by whole periods to lie nearest the reference's.

    The period is 180°, or 360° in a medium with no symmetry. An azimuth between two bounds stays.
    """
    model, period = _model(reference), np.zeros(len(reference.names))
    media = named_media(model) if model else {}
    unbounded = np.isinf(reference.lower) | np.isinf(reference.upper)
    for index, name in enumerate(reference.names):
        if key(name) == "x1_azimuth" and owner(name) in media and unbounded[index]:
            period[index] = 360 if kind_of(media[owner(name)]).symmetry == Symmetry.NONE else 180
    return values - period * np.round((values - reference.start_values) / np.maximum(period, 1))


def _model(parameters: Parameters) -> Model | None:
    """The starting model, or None if the parameters belong to another kind of pytree."""
    layout = parameters.layout
    return layout.unflatten(parameters.numbers) if layout.is_earth else None


def numbers_of(parameters: Parameters, values: np.ndarray, medium: str) -> Columns:
    """All numbers (fits,) of one medium, free or held, by keys such as ``vp0``.

    Any that the medium leaves out are zero.
    """
    named = by_name(parameters.layout.names, parameters.numbers)
    named |= dict(zip(parameters.names, values.T, strict=True))
    zero, prefix = np.zeros(len(values)), f"{medium}."
    by_key = {
        n.removeprefix(prefix): value + zero for n, value in named.items() if n.startswith(prefix)
    }
    return defaultdict(lambda: zero, by_key)


def _with_numbers(
    parameters: Parameters, values: np.ndarray, medium: str, new: Columns
) -> np.ndarray:
    """The values with one medium's free numbers replaced by the ``new`` ones of the same key."""
    named = {f"{medium}.{name}": column for name, column in new.items()}
    columns = zip(parameters.names, values.T, strict=True)
    return np.stack([named.get(name, column) for name, column in columns], 1)


def is_isotropic(parameters: Parameters, medium: str) -> bool:
    """Whether every anisotropy coefficient of a medium is zero at the start."""
    numbers = numbers_of(parameters, np.asarray(parameters.start_values)[None], medium)
    return not any(numbers[name].any() for name in Tsvankin._fields[2:])


def _distance(reference: Parameters, values: np.ndarray, medium: str) -> np.ndarray:
    """For each fit, Σ ((value − reference)/scale)² over the free numbers of one medium's layer or
    block. A number's natural scale is a modest change, such as 10 % of a velocity or 0.1 in ε.
    """
    in_medium = np.array([owner(name) == medium for name in reference.names])
    change = (wrapped(reference, values) - reference.start_values) / reference.scale
    return np.asarray(change[:, in_medium] ** 2).sum(1)
