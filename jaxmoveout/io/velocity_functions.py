"""Stacking-velocity functions: Seismic Unix parameters, HANDVEL cards and CDP/TIME/VEL lists."""

import re
import warnings
from collections.abc import Iterator

import numpy as np

from jaxmoveout.base.errors import InputError, InputWarning
from jaxmoveout.base.table import Table
from jaxmoveout.io.columns import unit_factor
from jaxmoveout.io.plausibility import check_sizes, refuse
from jaxmoveout.io.text import parse_number

Pick = tuple[int, float, float, float]  # line, CDP, time, velocity
_FORMS = {
    "su": r"(?im)^[^#\n]*\btnmo\s*=",
    "handvel": r"(?im)^\s*\*?HANDVEL\b",
    "keyed": r"(?im)^[^#\n]*\bTIME\s*=.*\bVEL\s*=",
}


def is_velocity_functions(text: str) -> bool:
    return any(re.search(pattern, text[:50_000]) for pattern in _FORMS.values())


def parse_velocity_functions(text: str, source: str, units: str | None) -> Table:
    """An events table of ``cdp``, ``t0`` (s) and ``vnmo`` (km/s), in the file's order."""
    form = next(name for name, pattern in _FORMS.items() if re.search(pattern, text))
    lines = [(n, line.partition("#")[0]) for n, line in enumerate(text.split("\n"), 1)]
    parser = {"su": _seismic_unix, "handvel": _handvel, "keyed": _keyed}[form]
    picks = np.array(list(parser(lines, source)))
    if not picks.size:
        raise InputError(f"{source} has no picks")
    line, cdp, time, velocity = picks.T
    time_unit, velocity_unit = _units(units, text, form, time, velocity, source)
    time, velocity = (
        time * unit_factor("t0", time_unit),
        velocity * unit_factor("vnmo", velocity_unit),
    )
    table = Table(cdp=cdp.astype(int), t0=time, vnmo=velocity)
    table.source, table.lines = source, line.astype(int)
    check_sizes(table)
    refuse(table, np.r_[False, (np.diff(cdp) == 0) & (np.diff(time) <= 0)], "times must increase")
    return table


def seismic_unix_text(events: Table) -> str:
    """Parameters for ``sunmo``, in s and m/s."""
    events.require("cdp", "t0", "vnmo")
    events = events.select(np.isfinite(events["t0"] + events["vnmo"]))
    cdps = np.unique(events["cdp"])
    lines = ["# units=s,m/s", "cdp=" + ",".join(str(int(cdp)) for cdp in cdps)]
    for cdp in cdps:
        at_cdp = events.select(events["cdp"] == cdp)
        order = np.argsort(at_cdp["t0"])
        lines.append("tnmo=" + ",".join(f"{time:.9g}" for time in at_cdp["t0"][order]))
        lines.append("vnmo=" + ",".join(f"{1000 * speed:.9g}" for speed in at_cdp["vnmo"][order]))
    return "\n".join(lines) + "\n"


def _units(
    units: str | None, text: str, form: str, time: np.ndarray, velocity: np.ndarray, source: str
) -> tuple[str, str]:
    if not units and (stated := re.search(r"(?im)^#\s*units\s*=(.*)", text)):
        units = stated[1]
    given = {"/" in unit: unit.strip() for unit in (units or "").split(",") if unit.strip()}
    likely_time = "s" if form == "su" or time.max() < 40 else "ms"
    # No stacking velocity reaches 8 km/s, and nearly every function in ft/s passes 8000.
    likely = "km/s" if velocity.max() < 20 else "ft/s" if velocity.max() > 8000 else "m/s"
    found = given.get(False, likely_time), given.get(True, likely)
    if len(given) < 2:
        warnings.warn(
            f"{source} states no units; from its values they are taken as {' and '.join(found)}. "
            f"Say --units {','.join(found)} to confirm, or give others",
            InputWarning,
            stacklevel=2,
        )
    return found


def _numbers(words: list[str], number: int, source: str) -> list[float]:
    values = [parse_number(word) for word in words]
    for word in [w for w, value in zip(words, values, strict=True) if value is None][:1]:
        raise InputError(f"{source}, line {number}: {word[:40]!r} is not a number")
    return values  # type: ignore[return-value]


def _seismic_unix(lines: list[tuple[int, str]], source: str) -> Iterator[Pick]:
    found: dict[str, list] = {"cdp": [], "tnmo": [], "vnmo": []}
    values: list[float] = []
    for number, line in lines:
        line = re.sub(r"\s*([=,])\s*", r"\1", line.replace("\\", " ").replace('"', " "))
        for word in line.split():
            name, assigned, rest = word.lower().rpartition("=")
            if assigned and name in found:
                found[name].append((number, values := []))
            elif assigned or not re.match(r"[-+.,\d]", word):
                values = []
                continue
            values += _numbers([one for one in rest.split(",") if one], number, source)
    cdps = [cdp for _, listed in found["cdp"] for cdp in listed] or [0]
    if not len(cdps) == len(found["tnmo"]) == len(found["vnmo"]):
        counts = f"{len(cdps)} cdp, {len(found['tnmo'])} tnmo= and {len(found['vnmo'])} vnmo="
        raise InputError(f"{source}: there are {counts}; each CDP needs one of each")
    for cdp, (number, times), (_, speeds) in zip(cdps, found["tnmo"], found["vnmo"], strict=True):
        if len(times) != len(speeds):
            raise InputError(
                f"{source}, line {number}: {len(times)} times but {len(speeds)} velocities"
            )
        yield from ((number, cdp, *pair) for pair in zip(times, speeds, strict=True))


def _handvel(lines: list[tuple[int, str]], source: str) -> Iterator[Pick]:
    cdp = None
    for number, line in lines:
        words = line.strip().lstrip("*").split()
        if words and words[0].upper() == "HANDVEL":
            cdp = _numbers(words[1:2] or [""], number, source)[0]
        elif cdp is not None and words and words[0].upper() != "END":
            values = _numbers(words, number, source)
            if len(values) % 2:
                raise InputError(f"{source}, line {number}: a time has no velocity")
            yield from (
                (number, cdp, *pair) for pair in zip(values[::2], values[1::2], strict=True)
            )


def _keyed(lines: list[tuple[int, str]], source: str) -> Iterator[Pick]:
    cdp = None
    for number, line in lines:
        pairs = dict(re.findall(r"\b(CDP|TIME|VEL)\s*=\s*(\S*)", line.upper()))
        values = dict(zip(pairs, _numbers(list(pairs.values()), number, source), strict=True))
        cdp = values.pop("CDP", cdp)
        if values and (cdp is None or len(values) < 2):
            raise InputError(f"{source}, line {number}: a pick needs TIME= and VEL=, after a CDP=")
        if values and cdp is not None:
            yield number, cdp, values["TIME"], values["VEL"]
