"""Stacking-velocity functions and their units: Seismic Unix parameters, cards and keyed lists."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxmoveout.base.errors import InputError, warn
from jaxmoveout.base.table import Table
from jaxmoveout.io.columns import FUNCTION_KEYS, unit_factor
from jaxmoveout.io.plausibility import MAX_VELOCITY, check_sizes, refuse
from jaxmoveout.io.text import parse_number

Lines = list[tuple[int, str]]
Keys = tuple[float, ...]
_FORMS = {
    "su": r"(?im)^[^#\n]*\btnmo\s*=",
    "handvel": r"(?im)^\s*\*?(HANDVEL|VFUNC)\b",
    "keyed": r"(?im)^[^#\n]*\bTIME\s*=.*\bVEL\s*=",
}
_PLACES = r"CDP|CMP|\w*LINE(?:_NO)?"  # the keys of a list that say where a function is
_CARD_FIELD = 8  # characters
_VELOCITIES = ("vnmo", "vfast", "vslow")


class VelocityPick(NamedTuple):
    """One time and velocity of a function, in the file's units, with the line it stands on."""

    line: int
    keys: Keys  # which function it belongs to
    time: float
    velocity: float


def is_velocity_functions(text: str) -> bool:
    """Whether a text holds Seismic Unix parameters, HANDVEL or VFUNC cards, or a keyed list."""
    return any(re.search(pattern, text[:50_000]) for pattern in _FORMS.values())


def parse_velocity_functions(text: str, source: str, units: str | None) -> Table:
    """Read velocity functions as a table of ``cdp``, ``t0`` (s) and ``vnmo`` (km/s).

    Rows are in the file's order, and times must increase within a function. Functions that are
    located by two numbers or more also get the first two as ``inline`` and ``crossline``. The
    file's units are ``units``, such as "ms,ft/s", or else those of a ``# units=`` comment, or else
    are guessed.
    """
    form = next(name for name, pattern in _FORMS.items() if re.search(pattern, text))
    lines = [(n, line.partition("#")[0]) for n, line in enumerate(text.split("\n"), 1)]
    parser = {"su": _parse_su, "handvel": _parse_handvel, "keyed": _parse_keyed}[form]
    # Pairs of zeros only pad a card.
    picks = [pick for pick in parser(lines, source) if pick.time or pick.velocity]
    if not picks:
        raise InputError(f"{source} has no picks")
    table = Table(
        _key_columns(picks, source),
        t0=[pick.time for pick in picks],
        vnmo=[pick.velocity for pick in picks],
    )
    table.source, table.lines = source, np.array([pick.line for pick in picks])
    stated = re.search(r"(?im)^\s*#\s*units\s*=(.*)", text)
    known = parse_units(units or (stated[1] if stated else None), source)
    table = convert_units(table, guessed_units(table, known), {})
    check_sizes(table, "check `units`")
    backwards = (np.diff(table["cdp"]) == 0) & (np.diff(table["t0"]) <= 0)
    refuse(table, np.r_[False, backwards], "times must increase")
    return table


def _key_columns(picks: list[VelocityPick], source: str) -> dict[str, np.ndarray]:
    """Each pick's ``cdp``, and its ``inline`` and ``crossline`` if the functions have two keys.

    Keys are the numbers that locate a function in the file. The ``cdp`` is the first key; if that
    does not tell the functions apart, it counts them from 1. A second function at the same keys is
    refused.
    """
    starts: dict[Keys, int] = {}
    for before, pick in zip([None, *picks], picks, strict=False):
        if (not before or before.keys != pick.keys) and pick.keys in starts:
            raise InputError(
                f"{source}, line {pick.line}: a second function at "
                f"{' '.join(f'{key:.10g}' for key in pick.keys)}, after that of line "
                f"{starts[pick.keys]}; remove one, or keep each seismic line in its own file"
            )
        starts.setdefault(pick.keys, pick.line)
    first, second = np.array([(*pick.keys, 0)[:2] for pick in picks]).T
    cdp = first.astype(int)
    if len(np.unique(cdp)) < len(starts):
        count = {keys: number for number, keys in enumerate(starts, 1)}
        cdp = np.array([count[pick.keys] for pick in picks])
    if not second.any():
        return dict(cdp=cdp)
    first, second = (
        column if (column % 1).any() else column.astype(int) for column in (first, second)
    )
    return dict(cdp=cdp, inline=first, crossline=second)


def _numbers(words: list[str], number: int, source: str) -> list[float]:
    """Parse the words of line ``number`` as numbers, and refuse any that is none."""
    values = [parse_number(word) for word in words]
    for word, value in zip(words, values, strict=True):
        if value is None or abs(value) > 1e15:
            raise InputError(f"{source}, line {number}: {word[:40]!r} is not a number")
    return values  # type: ignore[return-value]


def _parse_su(lines: Lines, source: str) -> Iterator[VelocityPick]:
    """Yield the picks of ``sunmo`` parameters: ``cdp=``, and ``tnmo=`` and ``vnmo=`` for each."""
    found: dict[str, list] = {"cdp": [], "tnmo": [], "vnmo": []}
    values: list[float] = []
    for number, line in lines:
        line = re.sub(r"\s*([=,])\s*", r"\1", line.replace("\\", " ").replace('"', " "))
        for word in line.split():
            name, assigned, rest = word.lower().rpartition("=")
            if assigned and name in found:
                values = []  # the words that follow extend this list in place
                found[name].append((number, values))
            elif assigned or not re.match(r"[-+.,\d]", word):
                values = []
                continue
            values += _numbers([item for item in rest.split(",") if item], number, source)
    cdps = [cdp for _, listed in found["cdp"] for cdp in listed] or [0]
    if not len(cdps) == len(found["tnmo"]) == len(found["vnmo"]):
        counts = f"{len(cdps)} cdp, {len(found['tnmo'])} tnmo= and {len(found['vnmo'])} vnmo="
        raise InputError(f"{source}: there are {counts}; each CDP needs one of each")
    for cdp, (number, times), (_, speeds) in zip(cdps, found["tnmo"], found["vnmo"], strict=True):
        if len(times) != len(speeds):
            raise InputError(
                f"{source}, line {number}: {len(times)} times but {len(speeds)} velocities"
            )
        yield from (VelocityPick(number, (cdp,), *pair) for pair in zip(times, speeds, strict=True))


def _parse_handvel(lines: Lines, source: str) -> Iterator[VelocityPick]:
    """Yield the picks of HANDVEL or VFUNC cards, each followed by pairs of time and velocity."""
    keys: Keys = ()
    mark = " "
    for number, line in lines:
        if card := re.match(r"(?i)\s*\*?(?:HANDVEL|VFUNC)\b\s*([,;|]?)", line):
            mark = card[1] or " "  # the separator of its numbers too
        line = line.replace(mark, " ")
        words = line.strip().lstrip("*").split()
        if card:
            keys = _card_keys(words[1:], number, source)
        elif keys and words and words[0].upper() != "END":
            values = _numbers(_card_words(line, number, source), number, source)
            while values and not values[-1]:
                values.pop()
            if len(values) % 2:
                raise InputError(f"{source}, line {number}: a time has no velocity")
            pairs = zip(values[::2], values[1::2], strict=True)
            yield from (VelocityPick(number, keys, *pair) for pair in pairs)


def _card_keys(words: list[str], number: int, source: str) -> Keys:
    """The numbers that say where a card's function is, from the words after its name.

    Words after the first may be remarks, or zeros that pad the card.
    """
    keys = _numbers(words[:1] or [""], number, source)
    keys += [key for key in map(parse_number, words[1:]) if key is not None]
    while len(keys) > 1 and not keys[-1]:
        keys.pop()
    return tuple(keys)


def _card_words(line: str, number: int, source: str) -> list[str]:
    """Split a card's line of picks at spaces, or into fixed fields if its numbers touch.

    A word such as 500,1800 could be one number or two, and is refused. ``number`` is the line's,
    and ``source`` names the file, for that message.
    """
    words = line.strip().lstrip("*").split()
    fields = [line[k : k + _CARD_FIELD].strip() for k in range(0, len(line.rstrip()), _CARD_FIELD)]
    # Numbers that fill their fields touch.
    touch = any(len(word) > _CARD_FIELD + 2 for word in words) and len(fields) % 2 == 0
    if touch and len(fields) > len(words) and None not in map(parse_number, fields):
        return fields
    for word in [word for word in words if re.fullmatch(r"\d+,[1-9]\d{3,4}", word)][:1]:
        raise InputError(
            f"{source}, line {number}: {word} may be one number or two; put spaces between "
            "numbers, and use decimal points"
        )
    return words


def _parse_keyed(lines: Lines, source: str) -> Iterator[VelocityPick]:
    """Yield the picks of a list of ``TIME=`` and ``VEL=``, each at the last CDP or line named."""
    place: dict[str, float] = {}
    found = []
    for number, line in lines:
        pick: dict[str, float] = {}
        for name, word in re.findall(rf"\b({_PLACES}|TIME|VEL)\s*=\s*(\S*)", line.upper()):
            if name.startswith("LINE") and parse_number(word) is None:
                continue  # a line's name, in a title
            if name in pick:
                break
            (pick if name in ("TIME", "VEL") else place)[name] = _numbers([word], number, source)[0]
            if len(pick) == 2 and place:
                found.append((number, dict(place), pick.pop("TIME"), pick.pop("VEL")))
        if pick:
            raise InputError(f"{source}, line {number}: a pick needs TIME= and VEL=, after a CDP=")
    names = sorted(place, key=lambda name: not name.startswith(("I", "LINE")))
    cdps = [name for name in names if name in ("CDP", "CMP")][:1]
    # CDP numbers do on their own, unless several seismic lines share them.
    places = {tuple(keys.get(name) for name in names) for _, keys, _, _ in found}
    if cdps and len(places) == len({keys.get(cdps[0]) for _, keys, _, _ in found}):
        names = cdps
    for number, keys, time, velocity in found:
        yield VelocityPick(number, tuple(keys.get(name, 0) for name in names), time, velocity)


def parse_units(units: str | None, source: str) -> dict[str, str]:
    """The units of ``t0`` and ``vnmo``, from text such as ``ms,ft/s``. Either may be left out."""
    words = [word.strip() for word in (units or "").split(",") if word.strip()]
    given = {"vnmo" if "/" in word else "t0": word for word in words}
    try:
        if len(given) < len(words):
            raise InputError(f"{units!r} names two units for one quantity")
        for name, unit in given.items():
            unit_factor(name, unit)
    except InputError as error:
        raise InputError(f"{source}: {error}; give the units like ms,ft/s") from None
    return given


def guessed_units(table: Table, known: Mapping[str, str]) -> dict[str, str]:
    """The units of ``t0`` and ``vnmo``. Any that is not ``known`` is guessed, with a warning.

    Times are taken as ms if any reaches 40, and otherwise as s. Velocities are taken as km/s, m/s
    or ft/s by their size.
    """
    if "t0" in known and "vnmo" in known:
        return dict(known)
    time = "ms" if (table["t0"] >= 40).any() else "s"
    found = dict(t0=time, vnmo=_velocity_unit(table)) | dict(known)
    names = found["t0"], found["vnmo"]
    warn(
        f"{table.source} states no units; from its values they are taken as {' and '.join(names)}. "
        f'Say `units="{",".join(names)}"` to confirm, or give others'
    )
    return found


def convert_units(table: Table, units: Mapping[str, str], stated: Mapping[str, str]) -> Table:
    """Convert a table's times and velocities, and their errors, from ``units`` to s and km/s.

    ``units`` gives the unit of ``t0`` and that of ``vnmo``, which also holds for ``vfast`` and
    ``vslow``. Columns whose headings ``stated`` a unit are converted already. They are left alone,
    with a warning if the two units differ.
    """
    columns = {}
    for name, values in table.items():
        base = name.removeprefix("sigma_")
        unit = units.get("vnmo" if base in _VELOCITIES else base)
        headed = stated.get(name) or stated.get(base)
        if unit and not headed:
            columns[name] = values * unit_factor(name, unit)
        elif (
            unit
            and headed
            and name == base
            and unit_factor(name, headed) != unit_factor(name, unit)
        ):
            warn(
                f'{table.source}: {name} is headed as {headed}, which counts over `units="{unit}"`'
            )
    return Table(table, **columns)


def _velocity_unit(table: Table) -> str:
    """Guess from their size whether stacking velocities are in km/s, m/s or ft/s.

    They are in km/s if all are under 20. They are in ft/s if any exceeds 8000; or if their median
    exceeds 4500 and at least half the functions have a Dix interval velocity above 7500. Otherwise
    they are in m/s.
    """
    table = table.select(np.isfinite(table["t0"] + table["vnmo"]))
    if not (table["vnmo"] >= MAX_VELOCITY).any():
        return "km/s"
    # No stacking velocity reaches 8 km/s, and nearly every function in ft/s passes 8000.
    if table["vnmo"].max() > 8000:
        return "ft/s"
    # Shallow ones do not. As m/s, they would be hard rock over layers faster than any.
    keys = [name for name in (*FUNCTION_KEYS, "x", "y") if name in table]
    keys = ["cdp"] if "cdp" in keys else keys
    too_fast = [_fastest_interval_velocity(function) > 7500 for _, function in table.groups(*keys)]
    return "ft/s" if np.median(table["vnmo"]) > 4500 and np.mean(too_fast) >= 0.5 else "m/s"


def _fastest_interval_velocity(function: Table) -> float:
    """The largest Dix interval velocity √(Δ(vnmo²·t0)/Δt0) of a function, in the unit of vnmo."""
    time, first = np.unique(function["t0"], return_index=True)
    squares = np.diff(function["vnmo"][first] ** 2 * time) / np.diff(time)
    return float(np.sqrt(squares.max(initial=0)))
