"""Time-depth tables in the Log ASCII Standard (LAS)."""

import io
import logging
import re

import numpy as np

from jaxmoveout.base.errors import InputError
from jaxmoveout.base.table import Table
from jaxmoveout.io.columns import WELL_DEPTHS, parse_headings, unit_factor
from jaxmoveout.io.delimited import has_cells
from jaxmoveout.io.parsing import Parsed
from jaxmoveout.io.plausibility import are_nulls

DEPTH_STEP = 0.02  # km between the rows that are kept: a log's close samples share their errors
_TIMES = "time", "owt", "twt"
_RIG_FLOOR_MNEMONICS = "EKB", "EDF", "KB", "APD"  # the mnemonics of the rig floor's height
_RIG_FLOOR_WORDS = re.compile(r"(?i)\b(r?kb|rt|df|kelly|rotary|floor)\b")


def is_las(text: str) -> bool:
    """Whether a text has the version (~V) and data (~A) sections of a LAS file."""
    return bool(re.search(r"(?im)^\s*~V", text[:10_000]) and re.search(r"(?im)^\s*~A", text))


def parse_las(text: str, source: str) -> Parsed:
    """Read the curves of depth and time from a LAS file, with its well's name and rig floor.

    The rows are thinned to one in every `DEPTH_STEP`.
    """
    import lasio

    head, data = re.split(r"(?im)^(?=[ \t]*~A)", text, maxsplit=1)
    title, _, data = data.partition("\n")
    first = head.count("\n") + 2
    rows = {n: line for n, line in enumerate(data.split("\n"), first) if has_cells(line)}
    head = re.sub(r"(?m)^\s*~\w", lambda found: found[0].upper(), head[head.index("~") :])
    # lasio reads a comma between digits as a decimal mark.
    marks = r"[;|]" if any(" " in row.strip() or ";" in row for row in rows.values()) else r"[,;|]"
    data = re.sub(rf"{marks}|,\s", " ", "\n".join(rows.values()))
    logging.getLogger("lasio").setLevel(logging.ERROR)
    try:
        file = lasio.read(
            io.StringIO(f"{head}{title.upper()}\n{data}\n"), ignore_header_errors=True
        )
    except Exception as error:  # lasio raises many kinds
        cause = str(error).strip().split("\n")[-1]
        raise InputError(f"{source} cannot be read as LAS: {cause}") from None
    columns, units = {}, {}
    for curve in file.curves:
        if (name := _curve_name(curve.original_mnemonic, curve.descr)) and name not in columns:
            if curve.data.size and curve.data.dtype.kind != "f":
                raise InputError(f"{source}: the curve {curve.mnemonic} holds text")
            if np.isnan(curve.data).all():
                continue
            units[name] = _curve_unit(curve.unit)
            try:
                columns[name] = curve.data * unit_factor(name, units[name])
            except InputError as error:
                raise InputError(f"{source}, curve {curve.mnemonic}: {error}") from None
    depths = [name for name in WELL_DEPTHS if name in columns]
    if not depths or not columns.keys() & set(_TIMES):
        raise InputError(
            f"{source} needs a curve of depth (TVDSS, TVD or MD) and one of time (TWT or OWT), "
            f"with values; it has {', '.join(file.keys()) or 'none'}"
        )
    items = {item.mnemonic.upper(): item for item in [*file.well, *file.params]}
    null = items["NULL"].value if "NULL" in items else None
    heights = {}
    for name in {*_RIG_FLOOR_MNEMONICS, "EPD"} & set(items):
        value, unit = items[name].value, _curve_unit(items[name].unit)
        if not isinstance(value, str) and value not in (0, null) and not are_nulls(np.array(value)):
            unit = unit if unit in ("m", "ft") else units[depths[0]] or "m"
            heights[name] = value * unit_factor("kb", unit)
    for name in [name for name in _RIG_FLOOR_MNEMONICS if name in heights][:1]:
        # APD counts from the permanent datum, whose own height is EPD.
        columns["kb"] = heights[name] + heights.get("EPD", 0) * (name == "APD")
        units["kb"] = "km"
    well = {"well": str(items["WELL"].value)} if "WELL" in items else {}
    table = Table(columns, **well)
    table.source = source
    table.lines = np.array(list(rows)) if len(rows) == table.rows else None
    stated = {name: unit for name, unit in units.items() if unit}
    if "kb" in stated and depths[0] not in stated:
        raise InputError(f"{source}: the curve of depth has no unit; write it as in MD.M")
    return Parsed(_thinned(table, depths[0], depths[0] in stated), stated, list(table), source)


def _curve_name(mnemonic: str, description: str) -> str | None:
    """The standard column name of a curve of depth or time, or None for any other curve.

    Its description decides where its mnemonic does not: one-way or two-way, and TVD or TVDSS.
    """
    # Beside these two headings, the mnemonic is read as one of a time-depth table.
    name = parse_headings(["tvdss", "twt", mnemonic])[-1][0] or ""
    name = {"rz": "md"}.get(name, name)
    words = re.sub(r"[\s-]", "", description.lower())
    if name == "time":
        return "twt" if "twoway" in words else "owt" if "oneway" in words else name
    if (
        name == "tvd"
        and re.search("msl|sealevel|subsea", words)
        and not _RIG_FLOOR_WORDS.search(description)
    ):
        return "tvdss"
    return name if name in (*WELL_DEPTHS, *_TIMES) else None


def _curve_unit(written: str) -> str:
    """A LAS unit in lower case, with F spelled as ft."""
    return {"f": "ft"}.get(written.lower(), written.lower())


def _thinned(table: Table, depth: str, is_in_km: bool) -> Table:
    """Keep the last row that has a depth and its times in each `DEPTH_STEP`, and note that.

    ``depth`` names the column of depths. Unless it ``is_in_km``, it is taken to be in metres.
    """
    known = np.isfinite([table[name] for name in (depth, *set(_TIMES) & set(table))]).all(0)
    if not known.any():
        raise InputError(f"{table.source} has no row with both a depth and a time")
    step = np.floor(table[depth][known] / (DEPTH_STEP if is_in_km else 1000 * DEPTH_STEP))
    last = known.sum() - 1 - np.unique(step[::-1], return_index=True)[1]
    kept = table.select(np.flatnonzero(known)[np.sort(last)])
    if kept.rows < known.sum():
        kept.notes += (
            f"Of the {known.sum():,} times of {table.source}, one in every {1000 * DEPTH_STEP:g} m "
            "is used.",
        )
    return kept
