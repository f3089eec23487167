"""Rock properties on a grid, from netCDF files and from SEG-Y cubes in depth."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxmoveout.base.errors import InputError, warn
from jaxmoveout.earth.properties import PROPERTIES
from jaxmoveout.earth.splines import spline_axes
from jaxmoveout.io.columns import unit_factor
from jaxmoveout.io.plausibility import MAX_DEPTH, MAX_VELOCITY
from jaxmoveout.io.trace_file import TraceFile
from jaxmoveout.io.trace_headers import scalar_factor

if TYPE_CHECKING:
    import xarray

FAR_FROM_ORIGIN = 50.0  # km: a cube that lies further from x = y = 0 gets an origin of its own
OTHER_NAMES = {
    "vp": "vp0",
    "vs": "vs0",
    "v": "vp0",
    "vel": "vp0",
    "velocity": "vp0",
    "eps": "epsilon",
    "depth": "z",
}
# The first byte of each trace header field that is read.
_BYTES = dict(
    scalar=71, delay=109, interval=117, x=181, y=185, inline=189, crossline=193, delay_scalar=215
)
MAX_TRACE_SHIFT = 0.1  # of a bin: how far a trace may lie from its place on the grid


class Cube(NamedTuple):
    """Rock properties on a rectangular grid.

    Its x and y axes run along ``azimuth`` and across it, from survey coordinates (0, 0).
    """

    values: dict[str, np.ndarray]  # (nx, ny, nz) in the units of models, with NaN for gaps
    axes: tuple[np.ndarray, ...]  # km
    azimuth: float | None = None

    @staticmethod
    def of(
        values: Mapping[str, np.ndarray],
        axes: tuple[np.ndarray, ...],
        source: str,
        azimuth: float | None = None,
    ) -> "Cube":
        """Build a checked cube, with its axes sorted to rise and its velocities in km/s.

        Each of the ``values`` is one number, or an array over the three ``axes`` (km). Infinite
        values become NaN, and a velocity that exceeds 20 anywhere is taken to be in m/s. ``source``
        names the data in messages.
        """
        shape, found = tuple(map(len, axes)), {}
        if not all(np.isfinite(axis).all() and len(np.unique(axis)) == len(axis) for axis in axes):
            raise InputError(f"{source}: each axis needs finite values, with none repeated")
        for name, array in values.items():
            array = np.asarray(array, float)
            if array.ndim and array.squeeze().shape != np.empty(shape, bool).squeeze().shape:
                raise InputError(
                    f"{source}: {name} has the shape {array.shape}, but x, y and z have {shape}"
                )
            array = array.reshape(shape) if array.ndim else np.full(shape, array)
            array = array[np.ix_(*map(np.argsort, axes))]
            if not np.isfinite(array).any():
                raise InputError(f"{source}: {name} has no finite value")
            array = np.where(np.isfinite(array), array, np.nan)
            in_metres = name in ("vp0", "vs0") and np.nanmax(array) > MAX_VELOCITY
            found[name] = array / 1000 if in_metres else array
        return Cube(found, tuple(map(np.sort, axes)), azimuth)

    @property
    def centre(self) -> np.ndarray:
        """The x and y of the cube's middle, in km and in survey coordinates."""
        return spline_axes(self.azimuth).T @ [(axis[0] + axis[-1]) / 2 for axis in self.axes[:2]]

    def __str__(self) -> str:
        spans = [
            f"{name} {axis[0]:.7g} to {axis[-1]:.7g} km"
            for name, axis in zip("xyz", self.axes, strict=True)
        ]
        if self.azimuth:  # the turned axes' own numbers are on no map
            (x, y), (along, across) = self.centre, map(np.ptp, self.axes[:2])
            spans[:2] = [
                f"centre ({x:.3f}, {y:.3f}) km",
                f"{along:.4g} km along azimuth {self.azimuth:.4g}° by {across:.4g} km across",
            ]
        return f"{' x '.join(str(len(axis)) for axis in self.axes)} points: {', '.join(spans)}"


def read_cube(path: Path) -> Cube:
    """Read a cube from SEG-Y if the file's name ends so, and otherwise from netCDF."""
    if path.suffix.lower() in (".sgy", ".segy"):
        return _from_segy(path)
    import xarray

    try:
        with xarray.open_dataset(path) as file:
            return from_dataset(file, str(path))
    except (OSError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        cause = getattr(error, "strerror", None) or "it is neither netCDF, nor named .sgy or .segy"
        raise InputError(f"cannot read {path}: {cause}") from None


def from_dataset(file: "xarray.Dataset", source: str) -> Cube:
    """Turn an xarray dataset into a cube, in km and km/s.

    Its variables have the names of model files, or usual ones such as ``velocity``, and lie over x,
    y and z. It may lack x or y. Axes that state no unit are in metres if z exceeds 100, and
    otherwise in km. A z that is marked as positive upwards changes its sign.
    """
    names = {name: _standard_name(str(name)) for name in file.variables}
    file = file.rename({old: new for old, new in names.items() if old != new})
    known = [str(name) for name in file.data_vars if name in PROPERTIES]
    if (
        not known
        or "z" not in file.coords
        or set(file[known].dims) - set("xyz")
        or set(file[known].dims) - set(file.coords)
    ):
        raise InputError(
            f"{source} needs a variable such as vp0 over the coordinates x, y and z; it has "
            f"{', '.join(map(str, file.variables)) or 'nothing'}"
        )
    default_unit = "m" if np.abs(file["z"]).max() > MAX_DEPTH else "km"
    axes = [
        np.atleast_1d(file[name].values)
        * unit_factor("x", file[name].attrs.get("units", default_unit))
        if name in file.coords
        else np.zeros(1)
        for name in "xyz"
    ]
    axes[2] = -axes[2] if file["z"].attrs.get("positive") == "up" else axes[2]
    values = {}
    for name in known:
        whole = file[name].broadcast_like(file[known]).transpose(*"xyz", missing_dims="ignore")
        in_feet = str(file[name].attrs.get("units", "")).startswith("ft")
        values[name] = whole.values * (unit_factor("x", "ft") if in_feet else 1)
    return Cube.of(values, tuple(axes), source)


def _standard_name(name: str) -> str:
    """The name that model files use for a variable, such as vp0 for ``Velocity``."""
    return OTHER_NAMES.get(name.lower(), name.lower())


def _from_segy(path: Path) -> Cube:
    """Read a SEG-Y cube in depth.

    It holds one property, which the file's name gives, as in cube.epsilon.sgy. By default it is
    vp0, in which samples that are not positive are gaps. Inline and crossline numbers place the
    traces on a grid, which their CDP coordinates locate.

    The delay and the sample interval give the depths. The interval is in thousandths of the file's
    unit of length, or in whole units if it is under 1000, unless the text header says which.
    """
    file = TraceFile(path)
    name = _standard_name(path.stem.rpartition(".")[2])
    plain = file.fields(_BYTES.values())[0]
    field = {key: plain[byte].astype(float) for key, byte in _BYTES.items()}
    km_per_unit = unit_factor("x", "ft" if file.layout.in_feet else "m")
    xy = np.array([field["x"], field["y"]]) * scalar_factor(field["scalar"]) * km_per_unit
    index, (along, across), azimuth = _bin_grid(
        np.array([field["inline"], field["crossline"]]), xy, path
    )
    samples = file.samples(np.arange(file.layout.traces)).astype(float)
    name = name if name in PROPERTIES else "vp0"
    if name in ("vp0", "vs0"):
        samples *= km_per_unit if np.nanmax(samples) > MAX_VELOCITY else 1
    if name == "vp0":  # a dead trace or a muted sample is a gap
        samples[~(samples > 0)] = np.nan
    values = np.full((len(along), len(across), samples.shape[1]), np.nan)
    values[*index] = samples

    # Readers show the depth axis as one of time, with a metre for each millisecond. A step too long
    # for that is written in whole metres.
    with path.open("rb") as opened:
        text = opened.read(3200).decode("cp037")
    interval = field["interval"][0] % 2**16 or file.layout.interval
    step_in_whole_units = "depth step in m " in text or (
        interval < 1000 and "depth step in mm" not in text
    )
    first_depth = (
        field["delay"][0]
        * scalar_factor(field["delay_scalar"][0])
        * (1 if "first depth in km" in text else km_per_unit)
    )
    if interval <= 0:
        raise InputError(f"{path} states no sample interval")
    z = first_depth + interval * km_per_unit * (1 if step_in_whole_units else 1e-3) * np.arange(
        samples.shape[1]
    )
    return Cube.of({name: values}, (along, across, z), str(path), azimuth)


def _bin_grid(
    lines: np.ndarray, xy: np.ndarray, path: Path
) -> tuple[list[np.ndarray], list[np.ndarray], float | None]:
    """Fit a rectangular grid to the traces' positions, by least squares.

    ``lines`` are their inline and crossline numbers, and ``xy`` their positions in km, both (2,
    traces). Returns each trace's two indices, the grid's two axes in km, and the azimuth of the
    first axis in degrees, which is None along x.
    """
    lines = (
        lines
        if np.ptp(lines, axis=1).any()
        else np.arange(lines.shape[1]) * np.array([[1.0], [0.0]])
    )
    numbers, index = zip(
        *(np.unique(line_numbers, return_inverse=True) for line_numbers in lines), strict=True
    )
    if xy.shape[1] > 1 and not np.ptp(xy, axis=1).any():
        raise InputError(
            f"{path} has no CDP coordinates in bytes 181 and 185; give its values as an array"
        )
    if len(np.unique(lines, axis=1).T) < xy.shape[1]:
        raise InputError(
            f"{path} has several traces in one bin (bytes 189 and 193), so it is no cube"
        )
    middle, centre = lines.mean(1), xy.mean(1)
    steps = np.linalg.lstsq(lines.T - middle, xy.T - centre)[0]  # km for each inline and crossline
    east, north = steps[0] if steps[0].any() else steps[1] @ [[0, -1], [1, 0]]
    azimuth = round(float(np.degrees(np.arctan2(north, east))), 4) or None
    rotation = spline_axes(azimuth)
    axes = [
        rotation[k] @ centre + (numbers[k] - middle[k]) * (rotation[k] @ steps[k]) for k in (0, 1)
    ]
    largest_shift = np.abs(
        rotation @ xy - [axis[at] for axis, at in zip(axes, index, strict=True)]
    ).max()
    bins = [np.abs(np.diff(axis)).min() for axis in axes if len(axis) > 1]
    if bins and largest_shift > MAX_TRACE_SHIFT * min(bins):
        warn(
            f"{path}: traces lie up to {1000 * largest_shift:.3g} m from a rectangular grid, "
            "and are moved onto it"
        )
    return list(index), [axis.round(9) for axis in axes], azimuth
