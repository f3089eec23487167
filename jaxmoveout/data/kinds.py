"""The kinds of table that a model predicts: their columns, routes and kernels."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxmoveout.base.errors import InputError
from jaxmoveout.base.table import Table
from jaxmoveout.earth.model import Model, named_interfaces, named_media, resolve
from jaxmoveout.earth.routes import Route, plan_route
from jaxmoveout.media.modes import mode_code
from jaxmoveout.media.symmetries import has_symmetry_axis
from jaxmoveout.moveout.borehole import check_shot_columns, well_columns
from jaxmoveout.moveout.picks import pick_columns
from jaxmoveout.moveout.times import time_columns
from jaxmoveout.traveltimes.time_surface import SLOPES


class Kind(NamedTuple):
    name: str
    positions: tuple[str, ...]  # pairs of x and y
    labels: tuple[str, ...]  # what reflects or is measured, then the modes
    columns: tuple[str, ...]  # written by default
    line_columns: tuple[str, ...]  # measured along ``line_azimuth``
    kernel: Callable[..., Any]

    @property
    def keys(self) -> tuple[str, ...]:
        return (*self.positions, *self.labels, *["line_azimuth"] * bool(self.line_columns))

    @property
    def values(self) -> tuple[str, ...]:
        return self.columns + self.line_columns


POINT = ("point_x", "point_y", "point_z")
ELLIPSE = ("w11", "w12", "w22")

PICKS = Kind(
    "picks", ("x", "y"), ("reflector", "mode"), ("tau0", "p1", "p2", *ELLIPSE),
    ("p_line", "vnmo"), pick_columns,
)  # fmt: skip
TIMES = Kind(
    "times", ("sx", "sy", "rx", "ry"), ("reflector", "down", "up"), ("time", *SLOPES, *POINT),
    ("vrtm",), time_columns,
)  # fmt: skip
CHECK_SHOTS = Kind(
    "check shots", (), ("layer", "mode"), ("vertical_velocity",), (), check_shot_columns
)
WELLS = Kind("wells", ("well_x", "well_y"), ("reflector",), ("depth",), (), well_columns)
KINDS = (PICKS, TIMES, CHECK_SHOTS, WELLS)


def kind_of(table: Table) -> Kind:
    """The kind whose key columns a table has, or has most of."""
    kind = max(KINDS, key=lambda kind: sum(name in table for name in kind.keys) / len(kind.keys))
    for candidate in KINDS:
        if all(name in table for name in (*candidate.positions, *candidate.labels)):
            kind = candidate if candidate.positions or "reflector" not in table else kind
    table.require(*kind.positions, *kind.labels)
    if not table.rows:
        raise InputError(f"{table.source} has no rows")
    return kind


def plan_table(model: Model, kind: Kind, table: Table) -> tuple[Route, ...]:
    """One route for each branch of the table's rays. An error names the first row at fault."""
    labels = [_as_text(table[name]) for name in kind.labels]
    try:
        return _plan(model, kind, labels)
    except InputError:
        for row in np.sort(np.unique(np.stack(labels, 1), axis=0, return_index=True)[1]):
            try:
                _plan(model, kind, [label[row : row + 1] for label in labels])
            except InputError as error:
                raise InputError(f"{table.place(row)}: {error}") from None
        raise


def _as_text(label: np.ndarray) -> np.ndarray:
    whole = label.dtype.kind == "f" and (label == np.round(label)).all()
    return (label.astype(int) if whole else label).astype(str)


def _plan(model: Model, kind: Kind, labels: list[np.ndarray]) -> tuple[Route, ...]:
    what, *modes = labels
    if kind in (PICKS, TIMES):
        return tuple(plan_route(model, what, mode, what.shape) for mode in modes)
    zero = np.zeros((1, len(what)), np.int32)
    if kind is WELLS:
        interfaces = list(named_interfaces(model))
        names = [
            resolve(model, f"layer{n}.bottom" if n.isdecimal() else n, interfaces) for n in what
        ]
        return (Route(zero, np.array([zero[0], [interfaces.index(n) for n in names]]), zero),)  # type: ignore[arg-type]
    media = named_media(model)
    names = [resolve(model, f"layer{n}" if n.isdecimal() else n, media) for n in map(str, what)]
    codes = [
        mode_code(str(mode), has_symmetry_axis(media[name]), name)
        for name, mode in zip(names, modes[0], strict=True)
    ]
    medium = np.array([[list(media).index(name) for name in names]])
    return (Route(medium, np.vstack([zero, zero]), np.array([codes])),)  # type: ignore[arg-type]
