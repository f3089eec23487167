"""From events to the media and interfaces that each ray meets.

An event is named by its reflector's number, or by the name of a bottom or a path. A leg is the part
of a ray within one medium, and a path lists each leg's medium and the interface at which it ends.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from jaxmoveout.base.errors import InputError, suggestion
from jaxmoveout.earth.model import (
    Model,
    Path,
    is_open,
    named_interfaces,
    named_media,
    reflector_label,
    resolve,
)
from jaxmoveout.media.modes import mode_code
from jaxmoveout.media.registry import has_symmetry_axis
from jaxmoveout.numerics.arrays import AnyArray

Event = int | str
Events = Event | Sequence[Event] | np.ndarray


class Route(NamedTuple):
    """Indices for each ray's legs from the top down.

    Short paths are padded with legs of zero length on their reflector.
    """

    medium: AnyArray  # (legs, rays)
    interface: AnyArray  # (legs + 1, rays), starting at the surface
    modes: AnyArray  # (branches, legs, rays)
    legs: AnyArray  # (rays,): how many are not padding
    layered: AnyArray  # (rays,): whether they are the model's layers in order, which may pinch out

    @property
    def reflector(self) -> AnyArray:
        """The index (rays,) of the interface from which each ray reflects."""
        return self.interface[-1]


def event_path(model: Model, event: Event) -> Path:
    """The path of a reflector's number, a bottom's name or a path's name."""
    for path in model.paths:
        if path.name == event:
            return path
    event = reflector_label(model, str(event))
    if not event.lstrip("-").isdecimal():
        names = [path.name for path in model.paths]
        names += [layer.bottom_name for layer in model.layers if layer.bottom_name]
        hint = suggestion(str(event), names) if names else "give a layer's number, from 1"
        raise InputError(f"the model has no path or bottom {event!r}; {hint}")
    if not 1 <= int(event) <= len(model.layers):
        count = len(model.layers)
        raise InputError(f"there is no reflector {event}: the model has {count} layer(s), from 1")
    through = [f"layer{n}" for n in range(1, int(event) + 1)]
    return Path(str(event), through, [f"{name}.bottom" for name in through])


def block_bounds(model: Model, block: str) -> tuple[set[str], set[str]]:
    """The interfaces at which paths enter a block, and those at which they leave it or reflect."""
    roofs, floors = set[str](), set[str]()
    known = named_interfaces(model)
    for path in model.paths:
        ends = ["surface", *(resolve(model, name, known) for name in path.interfaces)]
        for medium, roof, floor in zip(path.through, ends, ends[1:], strict=False):
            if medium == block:
                roofs.add(roof)
                floors.add(floor)
    return roofs, floors


def plan_route(
    model: Model,
    events: Events,
    modes: Sequence[Events],
    shape: tuple[int, ...],
    reflects: bool = True,
) -> Route:
    """The medium, interface and mode of each leg, for rays of a given ``shape``, flattened.

    ``modes`` has one entry for each branch: one for a zero-offset ray, and two for down and up. The
    ``events`` and each entry broadcast to the shape. A ray that ``reflects`` needs its last layer
    to have a bottom. That fault, an unknown event or mode, or an empty array raises `InputError`.
    """
    indices, labels = [], []
    for values in (events, *modes):
        names, inverse = np.unique(np.asarray(values).astype(str), return_inverse=True)
        indices.append(inverse.reshape(np.shape(values)))
        labels.append([str(name) for name in names])
    # Each distinct combination of an event and its modes is planned only once.
    counts = tuple(map(len, labels))
    codes = np.ravel_multi_index(tuple(indices), counts)
    distinct, which = np.unique(codes, return_inverse=True)
    plans, layered = [], []
    for event, *branches in zip(*np.unravel_index(distinct, counts), strict=True):
        path = event_path(model, labels[0][event])
        if reflects and is_open(model) and f"layer{len(model.layers)}.bottom" in path.interfaces:
            raise InputError(
                f"layer{len(model.layers)} has no bottom, so nothing reflects from that"
            )
        plans.append([_plan(model, path, labels[k][mode]) for k, mode in enumerate(branches, 1)])
        layered.append(not any(path is written for written in model.paths))
    if not plans or 0 in shape:
        raise InputError("there are no rays to trace: the positions or events are empty")
    legs = np.array([len(plan[0]) for plan in plans], np.int32)
    padded = [
        [branch + branch[-1:] * (legs.max() - len(branch)) for branch in plan] for plan in plans
    ]
    which = np.broadcast_to(which.reshape(np.shape(codes)), shape).ravel()
    medium, interface, mode = np.take(np.array(padded, np.int32).transpose(3, 1, 2, 0), which, -1)
    surface = np.zeros_like(interface[0, :1])
    interface = np.concatenate([surface, interface[0]])
    return Route(medium[0], interface, mode, legs[which], np.array(layered)[which])


def one_leg(medium: npt.ArrayLike, interface: npt.ArrayLike, mode: npt.ArrayLike) -> Route:
    """A route of one leg for each datum, from the indices of its medium, interface and mode.

    It serves data that depend on a single medium or interface, such as check shots and well tops.
    """
    media, ends, modes = np.array(np.broadcast_arrays(medium, interface, mode), np.int32)
    interfaces = np.stack([0 * ends, ends])
    return Route(media[None], interfaces, modes[None, None], np.ones_like(ends), ends < 0)


def _plan(model: Model, path: Path, mode: str) -> list[tuple[int, int, int]]:
    """The index of the medium, the index of the interface and the mode's code for each leg of a
    path. The ``mode`` holds on every leg for which the path gives none.
    """
    media, interfaces = named_media(model), list(named_interfaces(model))
    modes = path.modes or ["*"] * len(path.through)
    if not 0 < len(path.through) == len(path.interfaces) == len(modes):
        raise InputError(f"path {path.name!r} needs one interface (and mode) for each medium")
    legs = []
    for medium, interface, leg_mode in zip(path.through, path.interfaces, modes, strict=True):
        medium, interface = resolve(model, medium, media), resolve(model, interface, interfaces)
        has_axis = has_symmetry_axis(media[medium])
        code = mode_code(mode if leg_mode == "*" else leg_mode, has_axis, medium)
        legs.append((list(media).index(medium), interfaces.index(interface), code))
    return legs
