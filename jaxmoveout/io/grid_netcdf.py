"""Grids as netCDF 4."""

from collections.abc import Iterable, Sequence
from math import prod
from pathlib import Path

import numpy as np

from jaxmoveout._version import __version__
from jaxmoveout.base.files import replacing
from jaxmoveout.earth.fields import STIFFNESS_CONSTANTS
from jaxmoveout.earth.gridding import Axes, Samples
from jaxmoveout.earth.properties import PROPERTIES

FORMAT_VERSION = 1
_HEADER_BYTES = 100_000  # an upper bound
CONVENTIONS = "CF-1.8"
_LONG_NAMES = dict(
    x="x in survey coordinates", y="y in survey coordinates", z="depth below the datum",
    vp0="P velocity along the x3 axis", vs0="S velocity along the x3 axis",
    tilt="tilt of the x3 axis", tilt_azimuth="azimuth of the tilt, from +x towards +y",
    x1_azimuth="azimuth of the x1 axis, from +x towards +y", layer="number of the layer",
)  # fmt: skip
_UNITS = {"no unit": "1", "km²/s²": "km^2/s^2"}  # as netCDF's readers spell them


def cf_unit(unit: str) -> str:
    """A unit as the CF conventions for netCDF spell it."""
    return _UNITS.get(unit, unit)


def _long_name(name: str) -> str:
    """A variable's description, for its ``long_name`` attribute."""
    if name in _LONG_NAMES:
        return _LONG_NAMES[name]
    if name in STIFFNESS_CONSTANTS:
        return f"stiffness {name} divided by density"
    return f"{'Tsvankin' if name[-1].isdigit() else 'Thomsen'} parameter {name}"


def netcdf_bytes(shape: Sequence[int], properties: int) -> int:
    """An upper bound on the size of a grid's netCDF file, for so many properties."""
    return prod(shape) * (8 * properties + 4) + 8 * sum(shape) + _HEADER_BYTES


def write_netcdf(
    path: Path,
    names: Sequence[str],
    axes: Axes,
    blend: float,
    pieces: Iterable[Samples],
    prefix: str = "",
) -> None:
    """Write a grid's properties and layer numbers to one netCDF 4 file.

    ``names`` are the properties, and ``axes`` the grid's x, y and z in km. ``pieces`` hold the
    values, and follow one another in row-major order. ``blend``, the height (km) over which
    interfaces were smoothed, is only recorded. A ``prefix`` starts each property's long name.

    HDF5 can crash the process when a disk fills under it. So it only lays the file out, and the
    values go in by plain writes.
    """
    types = dict.fromkeys(names, "<f8") | {"layer": "<i4"}
    with replacing(path) as temporary:
        with temporary.open("wb") as file:  # meet any limit on a file's size before HDF5 does
            file.truncate(netcdf_bytes([len(axis) for axis in axes], len(names)))
        next_byte = _lay_out(temporary, types, axes, blend, prefix)
        with temporary.open("rb+") as file:
            for piece in pieces:
                for name, values in (piece.values | {"layer": piece.layer}).items():
                    file.seek(next_byte[name])
                    next_byte[name] += file.write(np.ascontiguousarray(values, types[name]).data)


def _lay_out(
    path: Path, types: dict[str, str], axes: Axes, blend: float, prefix: str
) -> dict[str, int]:
    """Create the file with its axes and empty variables, and return the first byte of each.

    ``types`` gives each variable's NumPy type by name, and ``axes`` are x, y and z in km.
    ``blend``, the height (km) over which interfaces were smoothed, becomes an attribute. ``prefix``
    starts each property's long name.
    """
    import h5netcdf
    import h5py

    with h5netcdf.File(path, "w") as file:
        file.attrs.update(format_version=FORMAT_VERSION, jaxmoveout=__version__, blend=blend)
        file.attrs["Conventions"] = CONVENTIONS
        file.dimensions = {name: len(axis) for name, axis in zip("xyz", axes, strict=True)}
        for name, axis in zip("xyz", axes, strict=True):
            file.create_variable(name, (name,), "<f8", data=axis)
            file[name].attrs.update(units="km", axis=name.upper(), long_name=_LONG_NAMES[name])
        file["z"].attrs["positive"] = "down"
        for name, dtype in types.items():
            variable = file.create_variable(name, ("x", "y", "z"), dtype)
            unit = PROPERTIES[name].unit if name in PROPERTIES else "no unit"
            variable.attrs.update(
                units=cf_unit(unit), long_name=prefix * (name != "layer") + _long_name(name)
            )
            variable[0, 0, 0] = 0  # the first value makes HDF5 set aside room for all
    with h5py.File(path, "r") as file:
        return {name: file[name].id.get_offset() for name in types}
