"""The source-receiver pairs of RTM gathers, as a CSV stanza in SEG-Y's extended text headers.

An RTM gather holds converted-wave traces resorted to a traveltime minimum. Its `RtmPair` is the
source and receiver about which it was built, with the time and slopes that were measured there.
"""

from collections.abc import Mapping
from urllib.parse import quote, unquote

from jaxmoveout.base.errors import InputError
from jaxmoveout.gathers.gather import RtmPair
from jaxmoveout.io.segy_layout import TEXT_HEADER
from jaxmoveout.io.trace_file import TraceFile

_STANZA, _END = "((jaxmoveout: RTM gathers ver 1))", "((SEG: EndText))"
_CARD = 80  # characters in a line of a text header
_MOST_RECORDS = 10_000  # extended text headers in one file


def rtm_records(pairs: Mapping[int, RtmPair]) -> list[str]:
    """The extended text headers that describe RTM pairs, given by their gathers' numbers.

    They hold CSV, in which a semicolon ends each row.
    """
    if not pairs:
        return []
    rows = [("cdp", *RtmPair._fields), *((cdp, *pair) for cdp, pair in pairs.items())]
    text = _STANZA.ljust(_CARD) + "".join(",".join(map(_cell, row)) + ";" for row in rows)
    records = [text[start : start + TEXT_HEADER] for start in range(0, len(text), TEXT_HEADER)]
    if len(records) >= _MOST_RECORDS:
        raise InputError(f"one SEG-Y file cannot describe {len(pairs):,} RTM gathers; split them")
    return [record.ljust(TEXT_HEADER) for record in (*records, _END)]


def read_rtm_pairs(file: TraceFile) -> dict[int, RtmPair]:
    """Read the pair of each RTM gather, by its number. Other files give an empty dict."""
    raw = file.extended_text()
    texts = [text for page in ("cp037", "latin-1") if _STANZA in (text := raw.decode(page))]
    if not texts:
        return {}
    body = texts[0].partition(_STANZA)[2].partition("((")[0]
    try:
        names, *rows = (row.split(",") for row in body.strip().split(";")[:-1])
        entries = [dict(zip(names, map(unquote, row), strict=True)) for row in rows]
        return {int(entry["cdp"]): _pair(entry) for entry in entries}
    except (KeyError, ValueError):
        raise InputError(f"{file.source}: the header of its RTM gathers is damaged") from None


def _cell(value: object) -> str:
    """A value as a CSV cell: a tuple with spaces between its numbers, and the rest URL-quoted."""
    if isinstance(value, tuple):
        return " ".join(map(str, value))
    return quote(str(value), safe="")


def _pair(entry: Mapping[str, str]) -> RtmPair:
    """Build an RTM pair from the text of its row."""
    name = entry["reflector"]
    others = dict(
        reflector=int(name) if name.isdecimal() else name,
        down=entry["down"],
        up=entry["up"],
        curve=tuple(map(float, entry["curve"].split())),
        by_envelope=entry["by_envelope"] == "True",
    )
    return RtmPair._make(others[n] if n in others else float(entry[n]) for n in RtmPair._fields)
