"""The fields of a layer or block, from TOML.

A field is a smooth change that is added to one rock parameter: a cubic B-spline in x, y and z, with
control values at evenly spaced nodes.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxmoveout.earth.fields import MAX_FIELD_NODES, Field, FieldSpacing
from jaxmoveout.earth.model import Fields
from jaxmoveout.io.plausibility import MAX_DEPTH, MAX_VELOCITY
from jaxmoveout.io.toml_text import Section

WIDEST_SPACING = 20.0  # km
RANGES = ("x_range", "y_range", "z_range")
# Beyond these, control values are in m/s or percent, and ranges in metres.
MAX_CONTROL_VALUES = dict(vp0=MAX_VELOCITY, vs0=MAX_VELOCITY, epsilon=5.0, delta=5.0, gamma=5.0)
MAX_EXTENT = 500.0  # km


def read_fields(owner: Section) -> Fields:
    """Read the fields of a layer or a block, by the name of the parameter that each varies."""
    table = owner.table("field")
    return {name: _read_field(table.table(name), name) for name in table.entries}


def read_spacing(section: Section, axes: int) -> Any:
    """Read a spline's node spacing in km: one number, or a tuple with one for each axis."""
    if section.entries.keys() - {"spacing", "name"}:
        section.fail("spacing", "spacing stands alone: the spline is built from the data")
    spacing = section.array(
        "spacing", (axes,) if isinstance(section.entries["spacing"], list) else ()
    )
    if cause := spacing_fault(spacing):
        section.fail("spacing", cause)
    return tuple(spacing.tolist()) if spacing.ndim else float(spacing)


def spacing_fault(spacing: np.ndarray) -> str | None:
    """Why a spacing of nodes cannot be used, or None if it can."""
    if spacing.min() > 0 and spacing.max() <= WIDEST_SPACING:
        return None
    return f"the spacing must be in km: over 0, and up to {WIDEST_SPACING:g}"


def unit_faults(
    name: str, values: ArrayLike, ranges: Mapping[str, ArrayLike]
) -> Iterator[tuple[str, str]]:
    """Yield the file's key and the cause for each part of a field that seems in the wrong unit.

    ``values`` are the control values of the parameter ``name``. ``ranges`` holds the coordinates in
    km along each axis, under ``x_range``, ``y_range`` and ``z_range``.
    """
    if (size := np.nanmax(np.abs(values))) > MAX_CONTROL_VALUES.get(name.rstrip("123"), np.inf):
        yield (
            "spline",
            f"{size:g} looks like the wrong unit: velocities are in km/s, and 10 % is 0.1",
        )
    for key, ends in ranges.items():
        # Map coordinates in km may be large, so x and y are judged by their extent.
        size, most = (
            (np.abs(ends).max(), MAX_DEPTH) if key == "z_range" else (np.ptp(ends), MAX_EXTENT)
        )
        if size > most:
            yield key, f"{key} of {size:g} km looks like the wrong unit: it must be in km"


def _read_field(section: Section, name: str) -> Field | FieldSpacing:
    """Read one field: its control values and ranges, or only the spacing of its nodes."""
    section.allow(["spline", *RANGES, "x_azimuth", "spacing"])
    if "spacing" in section.entries:
        return FieldSpacing(read_spacing(section, 3))
    if "spline" not in section.entries:
        section.fail("", "give spline, x_range, y_range and z_range; or in a start, spacing")
    table = section.array("spline", (None, None, None))
    if table.size > MAX_FIELD_NODES:
        section.fail("spline", f"it has more than the limit of {MAX_FIELD_NODES:,} nodes")
    ranges: dict = {}
    for key, nodes in zip(RANGES, table.shape, strict=True):
        if key in section.entries:
            ranges[key] = tuple(section.array(key, (2,)).tolist())
        elif nodes > 1:
            section.fail("spline", f"it has {nodes} nodes along {key[0]}, so it needs a {key}")
    for key, cause in unit_faults(name, table, ranges):
        section.fail(key, cause)
    return Field(table, **ranges, x_azimuth=section.number("x_azimuth"))
