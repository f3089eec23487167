"""From events to the media and interfaces that each ray meets."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.base.errors import InputError, suggestion
from jaxmoveout.earth.interfaces import Surfaces, prepare_interfaces
from jaxmoveout.earth.model import Model, Path, named_interfaces, named_media, resolve
from jaxmoveout.media.modes import mode_code
from jaxmoveout.media.packing import Media, PackedMedia, pack_media
from jaxmoveout.media.symmetries import has_symmetry_axis
from jaxmoveout.numerics.pytree import take
from jaxmoveout.numerics.tensors import Vector, floats

Event = int | str
Events = Event | Sequence[Event] | np.ndarray


class Route(NamedTuple):
    """Indices for each ray's legs from the top down, as (legs, rays).

    ``interface`` has one more row, starting at the surface. Short paths are padded with legs of
    zero length on their reflector, which change nothing and so need no masks.
    """

    medium: Array
    interface: Array
    mode: Array


class Earth(NamedTuple):
    """A model as arrays; or, after `along`, each ray's own copy with a leading axis of legs."""

    media: Media
    surfaces: Surfaces

    def along(self, route: Route) -> "Earth":
        return Earth(take(self.media, route.medium), take(self.surfaces, route.interface))


def prepare_model(model: Model) -> Earth:
    rocks, surfaces = pack_model(model)
    return Earth(rocks.derive(), surfaces)


def pack_model(model: Model) -> tuple[PackedMedia, Surfaces]:
    interfaces = []
    for name, interface in named_interfaces(model).items():
        if interface is None:
            raise InputError(f"{name} is missing; only the start of an inversion may leave it out")
        interfaces.append(interface)
    return pack_media(list(named_media(model).values())), prepare_interfaces(interfaces)


def model_origin(model: Model) -> Vector:
    """(2, 1), to subtract from positions."""
    return jnp.zeros((2, 1)) if model.origin is None else floats(model.origin)[:, None]


def event_path(model: Model, event: Event) -> Path:
    """The path of a reflector's number or a path's name."""
    for path in model.paths:
        if path.name == event:
            return path
    if not str(event).lstrip("-").isdecimal():
        names = [path.name for path in model.paths]
        hint = suggestion(str(event), names) if names else "give a layer's number, from 1"
        raise InputError(f"the model has no path {str(event)!r}; {hint}")
    if not 1 <= int(event) <= len(model.layers):
        count = len(model.layers)
        raise InputError(f"there is no reflector {event}: the model has {count} layer(s), from 1")
    through = [f"layer{n}" for n in range(1, int(event) + 1)]
    return Path(str(event), through, [f"{name}.bottom" for name in through])


def plan_route(model: Model, events: Events, modes: Events, shape: tuple[int, ...]) -> Route:
    """The route of every ray of an array of the given shape, flattened."""
    indices, labels = [], []
    for values in (events, modes):
        names, inverse = np.unique(np.asarray(values).astype(str), return_inverse=True)
        indices.append(np.broadcast_to(inverse.reshape(np.shape(values)), shape).ravel())
        labels.append([str(name) for name in names])
    pairs, which = np.unique(indices[0] * len(labels[1]) + indices[1], return_inverse=True)
    plans = [
        _plan(model, event_path(model, labels[0][event]), labels[1][mode])
        for event, mode in zip(*np.divmod(pairs, len(labels[1])), strict=True)
    ]
    legs = max(len(plan) for plan in plans)
    padded = np.array([plan + plan[-1:] * (legs - len(plan)) for plan in plans], np.int32)
    medium, interface, mode = padded.T[..., which]
    return Route(medium, np.concatenate([np.zeros_like(interface[:1]), interface]), mode)  # type: ignore[arg-type]


def _plan(model: Model, path: Path, mode: str) -> list[tuple[int, int, int]]:
    media, interfaces = named_media(model), list(named_interfaces(model))
    modes = path.modes or ["*"] * len(path.through)
    if not 0 < len(path.through) == len(path.interfaces) == len(modes):
        raise InputError(f"path {path.name!r} needs one interface (and mode) for each medium")
    legs = []
    for medium, interface, own_mode in zip(path.through, path.interfaces, modes, strict=True):
        medium, interface = resolve(model, medium, media), resolve(model, interface, interfaces)
        has_axis = has_symmetry_axis(media[medium])
        code = mode_code(mode if own_mode == "*" else own_mode, has_axis, medium)
        legs.append((list(media).index(medium), interfaces.index(interface), code))
    return legs
