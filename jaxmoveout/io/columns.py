"""The columns that tables may have: their spellings, units and plausible sizes."""

import re
from collections.abc import Collection

import numpy as np

from jaxmoveout.base.correlations import PREFIX, correlation_name
from jaxmoveout.base.errors import InputError
from jaxmoveout.data.quantities import ANGLE, DEPTH, NUMBER, POSITION, SLOWNESS, TIME, VELOCITY
from jaxmoveout.data.registry import KINDS
from jaxmoveout.moveout.event_errors import EVENT_VALUES

# The quantities of the columns that no kind of datum declares.
_OTHER_QUANTITIES = (
    (DEPTH, "max_offset sz plane_depth"),
    (TIME, "t0 shared_error event_t0"),
    (TIME._replace(smallest=None), "plane_error moveout_error"),
    (SLOWNESS, "event_p1 event_p2"),
    (VELOCITY, "vfast vslow"),
    (ANGLE, "azimuth line_azimuth eta_azimuth"),
    (NUMBER, "cdp semblance significance event plane_slope_x plane_slope_y eta eta1 eta2 eta3"),
    (DEPTH, "tvdss tvd md z elevation kb"),
    (TIME, "owt twt"),
)
QUANTITIES = (
    {name: POSITION for kind in KINDS for name in kind.positions}
    | {name: DEPTH for kind in KINDS for name in kind.depths}
    | {column.name: column.quantity for kind in KINDS for column in kind.columns}
    | {name: quantity for quantity, names in _OTHER_QUANTITIES for name in names.split()}
)
# The columns that hold measured values, as opposed to keys.
VALUES = tuple(dict.fromkeys([*(name for kind in KINDS for name in kind.names()), *EVENT_VALUES]))
MODE_COLUMNS = tuple(dict.fromkeys(name for kind in KINDS for name in kind.labels[1:]))
_LINES = ("inline", "crossline")  # labels that only events have
FUNCTION_KEYS = ("cdp", *_LINES)  # the columns that identify a velocity function
# `io.well_tables` reduces all of these but `well` to the usual columns.
WELL_DEPTHS = ("tvdss", "tvd", "md", "z", "elevation")
_WELL_COLUMNS = (*WELL_DEPTHS, "kb", "owt", "twt", "well", "qualifier")
TEXT_COLUMNS = (*dict.fromkeys(name for kind in KINDS for name in kind.labels), "status", *_LINES)
TEXT_COLUMNS += ("well", "qualifier")
_ALIASES = {
    "twt": "t0", "cmp": "cdp", "cmpx": "x", "cmpy": "y", "cdpx": "x", "cdpy": "y",
    "fastazimuth": "azimuth", "horizon": "reflector", "τ0": "tau0", "η": "eta",
}  # fmt: skip
# These count only in a VSP's table. In any other they are the user's own columns.
_VSP_SPELLINGS = {
    "rz": "rz", "receiverdepth": "rz", "receiverz": "rz", "depth": "rz",
    "receiverx": "rx", "receivery": "ry", "wellx": "rx", "welly": "ry", "owt": "time",
    "sz": "sz", "sourcedepth": "sz", "sourcez": "sz", "sourcex": "sx", "sourcey": "sy",
}  # fmt: skip
# These count only in a file from wells: one of tops, or of times to depths.
_WELL_WORDS = dict(
    well="well wellname wellid wellidentifier wellbore borehole uwi",
    well_x="x east easting xcoord xcoordinate utmx utme",
    well_y="y north northing ycoord ycoordinate utmy utmn",
    tvdss="tvdss sstvd tvdmsl tvdsrd ztvdss subsea subseadepth",
    tvd="tvd tvdkb tvdrkb tvdrt tvddf trueverticaldepth verticaldepth",
    md="md mdkb mdrkb mdrt dept measureddepth",
    z="z",
    elevation="elevation elev",
    kb="kb rkb ekb edf kbelevation kbelev elevationkb kellybushing",
)
_TOP_WORDS = dict(
    reflector="surface top tops topname pick picks pickname formation marker",
    qualifier="qlf qualifier",
)
_TIME_WORDS = dict(
    owt="owt owtpicked onewaytime owtt",
    twt="twt twtpicked twowaytime twtt",
)
_WELL_SPELLINGS, _TOP_SPELLINGS, _TIME_SPELLINGS = (
    {word: name for name, words in vocabulary.items() for word in words.split()}
    for vocabulary in (_WELL_WORDS, _TOP_WORDS, _TIME_WORDS)
)
_HORIZON_WORDS = dict(
    x=f"{_WELL_WORDS['well_x']} cdpx cmpx",
    y=f"{_WELL_WORDS['well_y']} cdpy cmpy",
    migrated_t0=f"migratedt0 z t t0 time {_TIME_WORDS['twt']}",
    depth=" ".join(["depth", *(_WELL_WORDS[n] for n in ("tvdss", "tvd", "md", "elevation"))]),
    owt=_TIME_WORDS["owt"],
    horizon="horizon horizonname surface reflector",
    inline="inline iline il",
    crossline="crossline xline xl",
)
_HORIZON_SPELLINGS = {w: name for name, words in _HORIZON_WORDS.items() for w in words.split()}
# And these only in a table of velocity functions, for columns that it does not otherwise have.
_FUNCTION_WORDS = dict(
    cdp="cdp cmp",
    inline="inline iline il line",
    crossline="crossline xline xl",
    t0="t0 twt twtt t time tnmo twowaytime",
    vnmo="vnmo vrms vstk vstack vstacking v vel velocity nmovelocity rmsvelocity rmsvel "
    "stackvelocity stackingvelocity stackvel stkvel velrms velnmo velstk",
)
_FUNCTION_SPELLINGS = {
    word + ending: name
    for name, words in _FUNCTION_WORDS.items()
    for word in words.split()
    for ending in ("", "corr", "pick", *("no", "num", "number", "#") * (name in FUNCTION_KEYS))
}
# The columns that mean the same in every kind of table.
COMMON_COLUMNS = [
    n for n in (*QUANTITIES, *TEXT_COLUMNS) if n not in ("rz", "sz", *_LINES, *_WELL_COLUMNS)
]
_SPELLINGS = {name.replace("_", ""): name for name in COMMON_COLUMNS} | _ALIASES
_VALUE_SPELLINGS = {
    word: name
    for word, name in (_FUNCTION_SPELLINGS | _VSP_SPELLINGS | _SPELLINGS).items()
    if name in VALUES and len(word) > 1
}
# The size of each unit, in km, s or degrees.
_LENGTHS = {"km": 1.0, "m": 1e-3, "ft": 3.048e-4, "kft": 0.3048, "feet": 3.048e-4}
_LENGTHS |= dict.fromkeys(("meter", "meters", "metre", "metres"), 1e-3)
_TIMES = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "msec": 1e-3, "us": 1e-6}
_ANGLES = {"deg": 1.0, "degree": 1.0, "degrees": 1.0, "°": 1.0, "rad": 180 / np.pi}


# For each column, its standard name (None if it is unknown) and its unit as written.
Headings = list[tuple[str | None, str]]


def is_events(columns: Collection[str]) -> bool:
    """Whether a table's rows are moveout fits at CMPs, not yet assigned to reflectors."""
    return "t0" in columns and "reflector" not in columns and "mode" not in columns


def parse_headings(header: list[str]) -> Headings:
    """The standard name and the unit of each column in a header.

    What a heading means depends on the kind of table, which the headings together show.
    """
    plain = [parse_heading(cell) for cell in header]
    return (
        _tops_headings(header, plain)
        or _vsp_headings(header)
        or _function_headings(header, plain)
        or plain
    )


def _tops_headings(header: list[str], plain: Headings) -> Headings | None:
    """The headings read as those of well tops, or None if the table is of another kind.

    A table of tops has the name of a surface and a depth, and nothing of a wave. ``plain`` holds
    the headings as `parse_heading` reads them one by one.
    """
    usual = {name for name, _ in plain}
    found = Headings()
    spellings = _SPELLINGS | _TOP_SPELLINGS | _well_spellings(header, {"well_x", "depth"} <= usual)
    if usual & {"well_x", "well_y"}:
        spellings = {w: n for w, n in spellings.items() if n[:5] != "well_" or w[:4] == "well"}
    if "reflector" in usual:
        spellings |= {word: "" for word, name in _TOP_SPELLINGS.items() if name == "reflector"}
    elif not any(_look_up(cell, spellings)[0] == "reflector" for cell in header):
        spellings |= {"name": "reflector"}
    for name, unit in (_look_up(cell, spellings) for cell in header):
        # Of several columns that name the well, the first counts.
        is_spare = name in ("t0", "time") or (name == "well" and name in dict(found))
        found.append((None, "") if is_spare else (name, unit))
    names = {name for name, _ in found}
    wave_columns = {"mode", "sx", "rx", *VALUES} - {"depth", "t0", "time", "azimuth"}
    are_picks = {"x", "reflector"} <= usual and (
        not names & {"well", "depth", "tvdss", "tvd", "md"}
        or "t0" in usual
        and "tvdss" not in names
    )
    if "reflector" not in names or not names & {"depth", *WELL_DEPTHS} or names & wave_columns:
        return None
    return None if are_picks else found


def _well_spellings(header: list[str], has_standard_columns: bool) -> dict[str, str]:
    """The spellings of a well's columns that apply to a header.

    If the table has its position and depth under the standard names, only the well's name is looked
    for, and other depths are left unread. With a TVDSS column, all spellings apply.
    """
    if not has_standard_columns or any(
        _look_up(cell, _WELL_SPELLINGS)[0] == "tvdss" for cell in header
    ):
        return _WELL_SPELLINGS
    return {word: name for word, name in _WELL_SPELLINGS.items() if name == "well"}


def _vsp_headings(header: list[str]) -> Headings | None:
    """The headings read as those of a VSP or a time-depth table, or None if it is neither.

    Such a table has a receiver's depth, and no reflector, layer or CDP.
    """
    plain = [parse_heading(cell)[0] for cell in header]
    usual = [parse_heading(cell, vsp=True)[0] for cell in header]
    others = _well_spellings(header, {"rx", "rz"} <= set(usual)) | _TIME_SPELLINGS
    spellings = _SPELLINGS | _VSP_SPELLINGS
    spellings |= {w: n for w, n in others.items() if n[:5] != "well_"}
    if "rx" not in usual:
        spellings |= {w: "r" + n[-1] for w, n in others.items() if n[:5] == "well_"}
    found = [_look_up(cell, spellings) for cell in header]
    names = {name for name, _ in found}
    if not names & {"rz", *WELL_DEPTHS} or names & {"reflector", "layer", "cdp"}:
        return None
    has_time = bool(names & {"time", "owt", "twt"})
    if has_time and names & {"tvdss", "tvd", "md"}:  # its velocities are no stacking velocities
        return [(None, "") if heading[0] == "vnmo" else heading for heading in found]
    # A wells table that lacks its reflector must be told so.
    is_other = not has_time and ("well_x" in plain or "x" in plain)
    return (
        None if is_other or _function_headings(header, list(map(parse_heading, header))) else found
    )


def _function_headings(header: list[str], plain: Headings) -> Headings | None:
    """The headings read as those of velocity functions or other events, or None if they are not.

    Such a table has t0 and an NMO velocity or ellipse, and no reflector or mode. ``plain`` holds
    the headings as `parse_heading` reads them. Other programs' spellings, such as ``Vrms``, supply
    the columns that those lack.
    """
    taken, found = {name for name, _ in plain}, []
    for cell, heading in zip(header, plain, strict=True):
        other = _look_up(cell, _FUNCTION_SPELLINGS)
        is_free = other[0] and other[0] not in taken and heading[0] in (None, "time")
        # Beside an ellipse, a velocity under another name is the user's own column.
        is_needed = other[0] != "vnmo" or not taken & {"w11", "vfast"}
        found.append(other if is_free and is_needed else heading)
    names = {name for name, _ in found}
    if "t0" not in names or not names & {"vnmo", "w11", "vfast"} or names & {"sx", "rx", "tau0"}:
        return None
    return None if names & {"reflector", "mode"} else found


def parse_heading(heading: str, vsp: bool = False) -> tuple[str | None, str]:
    """A heading's standard name, or None for an unknown column, and its unit as written.

    With ``vsp``, the spellings of a VSP table count too, such as "depth" for the receiver's ``rz``.
    """
    return _look_up(heading, _SPELLINGS | _VSP_SPELLINGS if vsp else _SPELLINGS)


def parse_horizon_heading(heading: str) -> tuple[str | None, str]:
    """The standard name (or None) and the unit of a heading in a horizon's file."""
    return _look_up(heading, _HORIZON_SPELLINGS)


def commented_units(comments: str) -> dict[str, str]:
    """The units of x, z and depth that a file's comments state.

    They come from lines such as ``# Unit in X and Y direction: m``.
    """
    subjects = dict(x="x ?y|x and y|x, y", z="z|time", depth="depth")
    units = "|".join([*_LENGTHS, *_TIMES])
    found = {
        name: re.search(
            rf"(?im)^\W(?=.*\b(?:units?|in)\b).*\b(?:{words})\b.*\W({units})\s*$", comments
        )
        for name, words in subjects.items()
    }
    return {name: match[1].lower() for name, match in found.items() if match}


def _look_up(heading: str, spellings: dict[str, str]) -> tuple[str | None, str]:
    """Split a heading into name and unit, and look the name up in ``spellings``.

    The unit may be in brackets or a suffix, as in ``t0 (ms)`` and ``t0_ms``. Case and separators
    are ignored, and errors and correlations are recognized too. An unknown name gives None.
    """
    heading = heading.strip().strip("\"'").strip().lower()
    bracketed = re.fullmatch(r"(.*?)\s*[(\[](.*)[)\]]", heading)
    splits = [(heading, ""), *([bracketed.groups()] if bracketed else [])]
    if suffixed := re.fullmatch(r"(.+?)[_ ,]+(?:in )?([^_ ]+)", heading):
        splits += [suffixed.groups()] * (suffixed[2] in _ANGLES or bool(_parse_unit(suffixed[2])))
    for name, unit in splits:
        name = re.sub(r"[\s_.-]", "", name)
        prefix = "sigma_" if name.startswith("sigma") else ""
        name = name.removeprefix("sigma")
        found = spellings.get(name)
        if found and (found in QUANTITIES or not prefix):
            return prefix + found, unit.strip()
    name, unit = splits[-1]
    correlation = _correlation_heading(name)
    return correlation, unit.strip() if correlation else ""


def _correlation_heading(heading: str) -> str | None:
    """The standard name of a heading such as ``Corr t0 Vnmo``.

    If only one of its two names is a value's, the other is kept as written, so that the misspelling
    is refused later. With neither, as in ``corr_coeff``, the column is the user's own.
    """
    words = re.findall(r"[^\s_.-]+", heading)
    if not (letters := "".join(words)).startswith("corr"):
        return None
    letters = letters.removeprefix("corr")
    known = _VALUE_SPELLINGS
    for word, first in known.items():
        if letters.startswith(word) and (second := known.get(letters.removeprefix(word))):
            return correlation_name(first, second)
    halves = [half for k in range(2, len(words)) for half in (words[1:k], words[k:])]
    is_misspelt = words[0] == "corr" and any("".join(half) in known for half in halves)
    return "_".join(words) if is_misspelt and letters not in known else None


def unit_factor(column: str, unit: str) -> float:
    """The factor that turns a column's values from ``unit`` into km, s and degrees."""
    quantity = NUMBER if column.startswith(PREFIX) else QUANTITIES[column.removeprefix("sigma_")]
    unit = unit.strip("()[] ").lower()
    if unit in ("", "-", "1"):
        return 1.0
    if quantity is ANGLE and unit in _ANGLES:
        return _ANGLES[unit]
    parsed = _parse_unit(unit)
    if not parsed or parsed[1] != quantity.powers:
        like = f"one like {quantity.unit}" if quantity.unit else "none"
        raise InputError(f"{unit!r} is no unit for {column}, which takes {like}")
    return parsed[0]


def _parse_unit(unit: str) -> tuple[float, tuple[int, int]] | None:
    """A unit's size in km and s, and its powers of length and of time; None if it is unknown.

    For example, ``m/s`` gives (0.001, (1, −1)).
    """
    unit = re.sub(r"[\s^*]", "", unit).replace("²", "2").replace("µ", "u").replace("μ", "u")
    factor, powers = 1.0, [0, 0]
    for sign, part in zip((1, -1), unit.split("/", 1), strict=False):
        power = sign * (2 if part.endswith("2") else 1)
        axis = part.removesuffix("2") in _TIMES
        size = (_TIMES if axis else _LENGTHS).get(part.removesuffix("2"))
        if size is None:
            return None
        factor = factor * size**power
        powers[axis] += power
    return factor, (powers[0], powers[1])
