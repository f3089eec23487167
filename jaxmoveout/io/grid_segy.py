"""Grids as SEG-Y revision 1, with one file for each property."""

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxmoveout._version import __version__
from jaxmoveout.base.errors import InputError, warn
from jaxmoveout.base.files import replacing
from jaxmoveout.earth.gridding import Axes, Samples
from jaxmoveout.earth.properties import PROPERTIES
from jaxmoveout.numerics.arrays import AnyArray

# Header fields are signed, and common readers hold to that.
MOST_SAMPLES, MOST_TRACES = 2**15 - 1, 2**31 - 1
_TEXT_BYTES, _BINARY_BYTES, _TRACE_HEADER_BYTES = 3200, 400, 240
# SEG-Y's codes for the sample format, the unit of length, the sorting and the revision.
_IEEE, _METRES, _STACKED, _REVISION_1 = 5, 1, 4, 0x0100
_ROUNDING = 1e-8  # km: lengths that differ by less count as equal

# Each field's first byte, as the standard counts them, and its type.
HeaderFormat = Mapping[str, tuple[int, str]]
_BINARY: HeaderFormat = {
    "traces_per_cdp": (3213, ">i2"), "interval": (3217, ">i2"), "samples": (3221, ">i2"),
    "format": (3225, ">i2"), "fold": (3227, ">i2"), "sorting": (3229, ">i2"),
    "length_unit": (3255, ">i2"), "revision": (3501, ">i2"), "fixed_length": (3503, ">i2"),
}  # fmt: skip
_TRACE: HeaderFormat = {
    "in_line": (1, ">i4"), "in_file": (5, ">i4"), "cdp": (21, ">i4"), "live": (29, ">i2"),
    "scalar": (71, ">i2"), "length_unit": (89, ">i2"), "delay": (109, ">i2"),
    "samples": (115, ">i2"), "interval": (117, ">i2"), "cdp_x": (181, ">i4"),
    "cdp_y": (185, ">i4"), "inline": (189, ">i4"), "crossline": (193, ">i4"),
    "delay_scalar": (215, ">i2"),
}  # fmt: skip


class _DepthAxis(NamedTuple):
    """A depth axis in the fields meant for time."""

    interval: int  # in thousandths of the unit
    delay: int
    delay_divisor: int
    unit: str  # what stands in for the millisecond


def property_path(path: Path, name: str) -> Path:
    """The file of one property: OUT.sgy gives OUT.vp0.sgy, for example."""
    return path.with_name(f"{path.stem}.{name}{path.suffix}")


def segy_bytes(shape: Sequence[int], properties: int) -> int:
    """The total size of a grid's SEG-Y files, for so many properties."""
    traces = shape[0] * shape[1] * (_TRACE_HEADER_BYTES + 4 * shape[2])
    return properties * (_TEXT_BYTES + _BINARY_BYTES + traces)


def write_segy(
    path: Path, names: Sequence[str], axes: Axes, blend: float, pieces: Iterable[Samples]
) -> None:
    """Write each property of a grid to a SEG-Y file of its own, such as OUT.vp0.sgy for OUT.sgy.

    ``names`` are the properties, and ``axes`` the grid's x, y and z in km. ``pieces`` hold whole
    traces, and follow one another in row-major order. ``blend``, the height (km) over which
    interfaces were smoothed, is only recorded. No file is replaced until all are written.
    """
    depths = _depth_fields(np.asarray(axes[2]))
    divisor = _coordinate_divisor(axes)
    with ExitStack() as outputs:
        temporaries = [outputs.enter_context(replacing(property_path(path, n))) for n in names]
        with ExitStack() as opened:
            files = [opened.enter_context(temporary.open("wb")) for temporary in temporaries]
            for name, file in zip(names, files, strict=True):
                file.write(_text_header(name, axes, blend, depths))
                file.write(_binary_header(len(axes[2]), depths))
            done = 0
            for piece in pieces:
                count = piece.layer.size // len(axes[2])
                traces = _blank_traces(np.arange(done, done + count), axes, depths, divisor)
                for name, file in zip(names, files, strict=True):
                    traces["values"] = piece.values[name].reshape(count, -1)
                    file.write(traces.view(np.uint8).data)
                done += count
            for file in files:  # a full disk must show before the first file is replaced
                file.flush()
                os.fsync(file.fileno())
    _warn_of_leftovers(path, names)


def _depth_fields(z: np.ndarray) -> _DepthAxis:
    """Express evenly spaced depths (km) as SEG-Y's sample interval and delay, or refuse them.

    The step is written in millimetres, so that a reader's ms are metres. A step of more than 32.767
    m is written in metres, with a warning, and a reader's ms are then km.
    """
    step = (z[-1] - z[0]) / (len(z) - 1) if len(z) > 1 else 0.001
    if step <= 0 or np.abs(z - z[0] - step * np.arange(len(z))).max() > _ROUNDING:
        raise InputError("SEG-Y needs z to run downwards in equal steps; netCDF (.nc) does not")
    # An error in the step adds up along the trace.
    slack = _ROUNDING / max(len(z) - 1, 1)
    if interval := _two_byte_count(step, 1_000_000, slack):
        unit, per_km, divisors = "m", 1000, (1, 10, 100, 1000)
    elif interval := _two_byte_count(step, 1000, slack):
        # The delay is then in whole metres if it can be, for readers that ignore its scalar.
        unit, per_km, divisors = "km", 1, (1000, 10_000, 100, 10)
    else:
        raise InputError(
            f"SEG-Y cannot hold a depth step of {1000 * step:.9g} m: it takes whole millimetres "
            "up to 32.767 m, or whole metres; change the step, or write netCDF (.nc)"
        )
    for divisor in divisors:
        if (delay := _two_byte_count(z[0], per_km * divisor, _ROUNDING)) is not None:
            break
    else:
        raise InputError(
            f"SEG-Y cannot hold a first depth of {1000 * z[0]:.9g} m; "
            "start at whole metres within 32,767 m of zero, or write netCDF (.nc)"
        )
    if delay and divisor > 1 and unit == "m":
        warn(
            f"the first depth, {1000 * z[0]:.9g} m, needs the scalar at byte 215, which segysak "
            f"and OpendTect ignore: they show it as {delay} m. Whole metres need no scalar"
        )
    if unit == "km":
        warn(
            f"a depth step of {interval} m does not fit SEG-Y's sample interval in millimetres, "
            'so it is written in metres: what readers show as "ms" is then km, not m'
        )
    return _DepthAxis(interval, delay, divisor if delay else 1, unit)


def _two_byte_count(km: float, per_km: int, slack: float) -> int | None:
    """A length as a whole count of a unit, ``per_km`` to the km, if that fits in two bytes.

    Returns None if it does not fit, or if it misses the length by more than ``slack`` km.
    """
    count = np.rint(km * per_km)
    return int(count) if abs(count) < 2**15 and abs(count / per_km - km) <= slack else None


def _coordinate_divisor(axes: Axes) -> int:
    """The largest of 1000, 100, 10 and 1 that x and y in metres can be multiplied by.

    The products must fit four-byte integers. SEG-Y's coordinate scalar tells readers to divide
    again.
    """
    farthest = max(float(np.abs(axis).max()) for axis in axes[:2])
    for divisor in 1000, 100, 10, 1:
        if 1000 * farthest * divisor <= np.iinfo(np.int32).max:
            return divisor
    raise InputError(f"SEG-Y cannot hold a coordinate of {farthest:g} km; x and y are in km")


def _record_dtype(fields: HeaderFormat, first_byte: int, size: int) -> np.dtype:
    """The NumPy type of a record of ``size`` bytes, which are numbered from ``first_byte``."""
    offsets = [byte - first_byte for byte, _ in fields.values()]
    formats = [dtype for _, dtype in fields.values()]
    return np.dtype({"names": [*fields], "formats": formats, "offsets": offsets, "itemsize": size})


def _binary_header(samples: int, depths: _DepthAxis) -> bytes:
    header = np.zeros(1, _record_dtype(_BINARY, _TEXT_BYTES + 1, _BINARY_BYTES))
    values = dict(
        traces_per_cdp=1, interval=depths.interval, samples=samples, format=_IEEE, fold=1,
        sorting=_STACKED, length_unit=_METRES, revision=_REVISION_1, fixed_length=1,
    )  # fmt: skip
    for name, value in values.items():
        header[name] = value
    return header.view(np.uint8).tobytes()


def _blank_traces(index: np.ndarray, axes: Axes, depths: _DepthAxis, divisor: int) -> np.ndarray:
    """The records of the traces with these row-major indices: full headers, and zero samples.

    ``axes`` are the grid's x, y and z in km. Inline numbers count x from 1, and crossline numbers
    count y. Coordinates are written in metres times ``divisor``.
    """
    x, y, z = axes
    fields = {**_TRACE, "values": (_TRACE_HEADER_BYTES + 1, f"({len(z)},)>f4")}
    traces = np.zeros(len(index), _record_dtype(fields, 1, _TRACE_HEADER_BYTES + 4 * len(z)))
    i, j = np.divmod(index, len(y))
    values = dict(
        in_line=j + 1, in_file=index + 1, cdp=index + 1, live=1, inline=i + 1, crossline=j + 1,
        cdp_x=np.rint(1000 * divisor * x[i]), cdp_y=np.rint(1000 * divisor * y[j]),
        scalar=_header_scalar(divisor), length_unit=_METRES, samples=len(z),
        interval=depths.interval, delay=depths.delay,
        delay_scalar=_header_scalar(depths.delay_divisor),
    )  # fmt: skip
    for name, value in values.items():
        traces[name] = value
    return traces


def _header_scalar(divisor: int) -> int:
    """The SEG-Y scalar that divides by this number."""
    return -divisor if divisor > 1 else 1


def _text_header(name: str, axes: Axes, blend: float, depths: _DepthAxis) -> bytes:
    """The 3200-byte text header, which tells a reader the property, the axes and their units."""
    unit = PROPERTIES[name].unit.replace("²", "2")
    step_unit = "mm" if depths.unit == "m" else "m"
    lines = [
        f"Depth model written by jaxmoveout {__version__}",
        f"Property: {name} ({unit})",
        "Samples: 4-byte IEEE, big-endian. One trace for each (x, y); z points down",
        *(_axis_line(label, axis) for label, axis in zip("xyz", axes, strict=True)),
        "Inline (byte 189) counts x from 1, and crossline (byte 193) counts y from 1",
        "CDP x and y (bytes 181 and 185) are in metres, with the scalar at byte 71",
        f"Sample interval (bytes 3217 and 117): depth step in {step_unit}",
        f"Delay (byte 109, with the scalar at byte 215): first depth in {depths.unit}",
        f"Where a reader shows ms, read {depths.unit}",
        f"Interfaces are ramps {blend:g} km high" if blend else "Interfaces are sharp",
        "Azimuths run from +x towards +y",
    ]
    lines += [""] * (38 - len(lines)) + ["SEG Y REV1", "END TEXTUAL HEADER"]
    cards = (f"C{n:2} {line}"[:80].ljust(80) for n, line in enumerate(lines, 1))
    return "".join(cards).encode("cp037")  # EBCDIC


def _axis_line(label: str, axis: AnyArray) -> str:
    """Describe an axis in one line of the text header."""
    if len(axis) == 1:
        return f"{label}: {axis[0]:.10g} km"
    steps = np.diff(axis)
    step = f"step {steps.mean():.9g}" if np.ptp(steps) <= _ROUNDING else "uneven steps"
    return f"{label}: {axis[0]:.10g} to {axis[-1]:.10g} km, {step}, {len(axis)} points"


def _warn_of_leftovers(path: Path, names: Sequence[str]) -> None:
    """Warn of older files under the same name, for properties that this grid lacks.

    A migration would take an earlier model's tilt, say, for this one's.
    """
    others = (property_path(path, name) for name in PROPERTIES if name not in names)
    if found := [other.name for other in others if other.exists()]:
        message = f"these files were there before, and are no part of this grid: {', '.join(found)}"
        warn(message)
