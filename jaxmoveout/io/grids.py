"""Writing a grid of any size, one piece at a time."""

import shutil
from collections.abc import Iterator, Sequence
from decimal import Decimal
from itertools import product
from math import prod
from pathlib import Path

import jax
import numpy as np

from jaxmoveout.base.display import progress_bar
from jaxmoveout.base.errors import InputError, warn
from jaxmoveout.base.files import PathLike, check_writable
from jaxmoveout.earth.gridding import (
    Axes,
    Samples,
    check_blend,
    grid_axes,
    layer_media,
    layering_of,
    rock_fault,
    sample,
)
from jaxmoveout.earth.model import Model
from jaxmoveout.earth.properties import property_names
from jaxmoveout.io.grid_netcdf import netcdf_bytes, write_netcdf
from jaxmoveout.io.grid_segy import (
    MOST_SAMPLES,
    MOST_TRACES,
    property_path,
    segy_bytes,
    write_segy,
)
from jaxmoveout.numerics.arrays import ArrayLike

PIECE_POINTS = 2**17  # how many points are sampled and written at a time
PIECE_TRACES = 2**13  # a curved interface takes far more memory for a trace than a sample does
LONG_GRID = 10_000_000  # values, from which a progress bar is worth showing


def write_grid(
    path: PathLike,
    model: Model,
    x: ArrayLike,
    y: ArrayLike,
    z: ArrayLike,
    blend: float = 0.0,
    *,
    progress: bool = False,
) -> list[Path]:
    """Sample a model as `grid` does, and write it as netCDF or SEG-Y.

    The grid is made and written in pieces, so it need not fit in memory. No file is replaced until
    all are whole. A grid that reaches under the last bottom gives an `InputWarning`.

    Args:
        path: `OUT.nc` is one netCDF 4 file, which also holds each point's `layer`. `OUT.sgy` gives
            `OUT.vp0.sgy` and so on: a file for each property, with a trace for each (x, y).
        model: A model whose layers all have bottoms.
        x: The axis along x (nx,), in km and in survey coordinates. Each axis must run one way.
        y: The axis along y (ny,), likewise.
        z: The depths (nz,), in km. SEG-Y needs them evenly spaced.
        blend: The height in km of a smooth ramp across each interface. Zero keeps them sharp.
        progress: Whether a long grid shows a bar on standard error.

    Returns:
        The paths of the files that were written.
    """
    path, axes = Path(path), grid_axes(x, y, z)
    shape = [len(axis) for axis in axes]
    paths = plan_files(path, model, shape)
    check_blend(blend)
    for name, axis in zip("xyz", axes, strict=True):
        if not ((axis[1:] > axis[:-1]).all() or (axis[1:] < axis[:-1]).all()):
            raise InputError(f"{name} must run one way, with no point repeated")
    too_deep, fault = False, None

    def pieces() -> Iterator[Samples]:
        """Yield the grid in pieces, noting any invalid rock or points under the last bottom."""
        nonlocal too_deep, fault
        for part in _piece_axes(axes, whole_traces=_is_segy(path)):
            piece = sample(layering, part, blend)
            too_deep |= bool(piece.too_deep)
            fault = fault or rock_fault(layering, part, piece)
            yield piece
            advance(piece.layer.size)

    with jax.enable_x64(True):  # a file is the same whatever the session's precision
        layering = layering_of(model)
        write = write_segy if _is_segy(path) else write_netcdf
        long = prod(shape) * len(layering.properties) >= LONG_GRID
        with progress_bar("points", prod(shape), progress and long) as advance:
            write(path, list(layering.properties), axes, float(blend), pieces())
    if fault:
        warn(fault)
    if too_deep:
        last = layering.names[-1]
        message = f"the grid reaches under the bottom of {last}, whose rock continues there"
        warn(message)
    return paths


def plan_files(path: Path, model: Model, shape: Sequence[int]) -> list[Path]:
    """The paths of a grid's files, checked to be writable and to fit the format and the disk.

    It needs only the shape, so it can refuse before any work.
    """
    segy = _is_segy(path)
    names = property_names(layer_media(model))
    paths = [property_path(path, name) for name in names] if segy else [path]
    for file in paths:
        check_writable(file)
    needed = (segy_bytes if segy else netcdf_bytes)(shape, len(names))
    size = f"a grid of {shape_text(shape)} points takes {_bytes_text(needed)}"
    if segy and (shape[0] * shape[1] > MOST_TRACES or shape[2] > MOST_SAMPLES):
        raise InputError(
            f"{size}, and SEG-Y holds at most {MOST_TRACES:,} traces of {MOST_SAMPLES:,} samples; "
            "axes and steps are in km"
        )
    if needed > (free := shutil.disk_usage(paths[0].resolve().parent).free):
        raise InputError(
            f"{size}, but the disk of {path} has {_bytes_text(free)} free; axes and steps are in km"
        )
    return paths


def shape_text(shape: Sequence[int]) -> str:
    """A grid's shape in words, such as ``1,001 x 1 x 501``."""
    return " x ".join(f"{n:,}" if n < 10**12 else f"{Decimal(n):.3g}" for n in shape)


def _bytes_text(count: int) -> str:
    """A size such as ``1.5 GB``. It uses `Decimal`, since a mistyped step can overflow a float."""
    units = "bytes", "kB", "MB", "GB", "TB", "PB"
    power = min(Decimal(count).adjusted() // 3, len(units) - 1)
    return f"{Decimal(count) / 1000**power:.3g} {units[power]}"


def _is_segy(path: Path) -> bool:
    """Whether a grid's name asks for SEG-Y and not netCDF. Any other ending is refused."""
    if (suffix := path.suffix.lower()) not in (".nc", ".sgy", ".segy"):
        raise InputError(f"cannot write {path}: a grid's name must end in .nc, .sgy or .segy")
    return suffix != ".nc"


def _piece_axes(axes: Axes, whole_traces: bool) -> Iterator[Axes]:
    """Cut a grid into boxes of about `PIECE_POINTS` points, and yield the axes of each.

    The boxes follow one another in row-major order, so an axis is cut only after those before it.
    With ``whole_traces``, the z axis is never cut.
    """
    x, y, z = axes
    samples = len(z) if whole_traces else min(len(z), PIECE_POINTS)
    traces = int(np.clip(PIECE_POINTS // len(z), 1, PIECE_TRACES))
    lines = max(traces // len(y), 1)
    for i in range(0, len(x), lines):
        for j, k in product(range(0, len(y), traces), range(0, len(z), samples)):
            yield x[i : i + lines], y[j : j + traces], z[k : k + samples]
