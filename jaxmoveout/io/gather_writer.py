"""Gathers to SEG-Y.

They are CMP gathers, common-conversion-point (CCP) gathers, or RTM gathers, whose traces were
resorted to a traveltime minimum.
"""

from collections.abc import Sequence

import numpy as np
import segyio

from jaxmoveout.base.errors import InputError
from jaxmoveout.base.files import PathLike, replacing
from jaxmoveout.gathers.gather import Gather, RtmPair
from jaxmoveout.io.rtm_header import rtm_records
from jaxmoveout.io.segy_layout import CCP_SORTED
from jaxmoveout.io.trace_headers import POSITIONS

# SEG-Y's codes for the sample format, the measurement system and the kind of coordinates.
_IEEE, _METRES, _LENGTH = 5, 1, 1
_SORTING = dict(CMP=2, CCP=CCP_SORTED, RTM=-1)  # -1 is "other"


def write_gathers(path: PathLike, gathers: Gather | Sequence[Gather]) -> None:
    """Write gathers as SEG-Y, which appears whole or not at all.

    The file is big-endian, with IEEE samples, lengths in metres and the standard header positions.
    Shorter traces are padded with zeros. CCP gathers get the sorting code 9, and their bin's centre
    as CDP coordinates. What was measured for RTM gathers goes into an extended text header.

    Args:
        path: The file to write.
        gathers: One `Gather`, or a sequence of one kind and one sample interval. Only one of them
            is held in memory at a time.

    Raises:
        InputError: If SEG-Y cannot hold the gathers, or the file cannot be written.
    """
    gathers = [gathers] if isinstance(gathers, Gather) else gathers
    measures, kinds = [], set()
    pairs: dict[int, RtmPair] = {}
    for one in gathers:
        measures.append((*one.data.shape, one.dt * 1e6, np.abs(_coordinates(one)).max()))
        kinds.add("RTM" if one.rtm else "CCP" if one.ccp else "CMP")
        if one.rtm and pairs.setdefault(one.cdp, one.rtm) is not one.rtm:
            raise InputError(f"two RTM gathers have the number {one.cdp}; give each its own cdp")
    if len(kinds) > 1:
        raise InputError(f"{' and '.join(sorted(kinds))} gathers cannot share a file")
    # A row for each gather: traces, samples, sample interval (µs) and largest coordinate (m).
    sizes = np.array(measures)
    if not len(sizes) or np.ptp(sizes[:, 2]) > 1e-6:
        raise InputError("a SEG-Y file needs at least one gather, and one sample interval")
    samples, interval = int(sizes[:, 1].max()), round(sizes[0, 2])
    if abs(interval - sizes[0, 2]) > 1e-3 or max(interval, samples) > 32_767:
        raise InputError(
            "SEG-Y needs whole microseconds between samples, and at most 32,767 of each"
        )
    # Coordinates keep as many decimals, up to three, as a four-byte integer has room for.
    divisor = 10 ** int(np.clip(np.log10(2e9 / max(sizes[:, 3].max(), 1)), 0, 3))
    spec = segyio.spec()
    spec.format, spec.tracecount, spec.samples = _IEEE, int(sizes[:, 0].sum()), np.arange(samples)
    kind = kinds.pop()
    records = rtm_records(pairs)
    spec.ext_headers = len(records)
    field = segyio.TraceField
    index = 0
    with replacing(path) as temporary, segyio.create(temporary, spec) as file:
        title = {1: f"{kind} GATHERS WRITTEN BY JAXMOVEOUT", 2: "METRES; STANDARD HEADER POSITIONS"}
        for number, text in enumerate([segyio.tools.create_text_header(title), *records]):
            file.text[number] = text
        file.bin.update(
            hdt=interval, dto=interval, mfeet=_METRES, tsort=_SORTING[kind], rev=1, trflag=1
        )
        # These count one ensemble's traces, where segyio puts the file's. Zero means not known.
        fold = int(sizes[:, 0].max())
        fold = fold if fold <= 32_767 else 0
        file.bin.update(ntrpr=fold, nart=0, fold=fold)
        for gather in gathers:
            delay, time_scalar = _delay_fields(gather)
            shared = {
                POSITIONS["cdp"]: gather.cdp, POSITIONS["scalar"]: -divisor,
                POSITIONS["delay"]: delay, POSITIONS["counit"]: _LENGTH,
                field.ScalarTraceHeader: time_scalar, field.TraceIdentificationCode: 1,
                field.TRACE_SAMPLE_COUNT: samples, field.TRACE_SAMPLE_INTERVAL: interval,
            }  # fmt: skip
            distance = gather.offset if gather.offset.ndim == 1 else np.hypot(*gather.offset.T)
            data = np.pad(gather.data, [(0, 0), (0, samples - gather.data.shape[1])])
            names = [
                POSITIONS[name] for name in ("sx", "sy", "rx", "ry", "cdp_x", "cdp_y", "offset")
            ]
            numbers = (
                np.round(np.c_[_coordinates(gather) * divisor, 1000 * distance])
                .astype(int)
                .tolist()
            )
            for place, (trace, geometry) in enumerate(zip(data, numbers, strict=True), 1):
                counts = {
                    field.TRACE_SEQUENCE_LINE: index + 1,
                    field.TRACE_SEQUENCE_FILE: index + 1,
                    field.CDP_TRACE: place,
                }
                file.header[index] = shared | dict(zip(names, geometry, strict=True)) | counts
                file.trace[index] = trace
                index += 1


def _coordinates(gather: Gather) -> np.ndarray:
    """Each trace's source, receiver and CDP coordinates (traces, 6), in metres.

    Sources and receivers are zero if the offsets have no azimuths.
    """
    centre = np.nan_to_num([gather.x, gather.y]) + 0 * gather.vectors
    midpoints = centre if gather.midpoints is None else np.nan_to_num(gather.midpoints)
    if gather.offset.ndim == 1:
        return 1000 * np.c_[0 * midpoints, 0 * midpoints, midpoints]
    return 1000 * np.c_[midpoints - gather.vectors / 2, midpoints + gather.vectors / 2, centre]


def _delay_fields(gather: Gather) -> tuple[int, int]:
    """A gather's first time as SEG-Y holds it: a two-byte count, and the scalar that gives ms."""
    for divisor in 1, 10, 100, 1000:
        units = gather.delay * 1000 * divisor
        if abs(units - round(units)) < 1e-6 and abs(units) <= 32_767:
            return round(units), -divisor if divisor > 1 else 0
    raise InputError(f"SEG-Y cannot hold a delay of {gather.delay:g} s")
