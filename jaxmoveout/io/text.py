"""Text files and numbers as people save and type them."""

import codecs
import re
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jaxmoveout.base.errors import InputError, warn
from jaxmoveout.base.files import PathLike, replacing

MAX_BYTES = 1_000_000_000
UNFINISHED = "# unfinished: "  # starts a file that an interrupted job saved
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Invisible characters are dropped, and unusual spaces become plain ones.
_LOOKALIKES = {"\ufeff": "", "\u200b": "", "\x1a": "", "\xa0": " ", "\u202f": " ", "\u2009": " "}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([ed][+-]?\d+)?", re.IGNORECASE | re.ASCII)


def read_text(path: PathLike, limit: int = MAX_BYTES, most_lines: int | None = None) -> str:
    """Read a text file in any usual encoding, with plain newlines and no invisible characters.

    A file of more than ``limit`` bytes or ``most_lines`` lines is refused, as is one that is empty
    or is not text. One that an interrupted job marked as unfinished gives a warning.
    """
    try:
        with Path(path).open("rb") as file:
            if most_lines and file.seekable() and _has_more_lines(file, most_lines):
                raise InputError(
                    f"{path} has more than the limit of {round(most_lines, -4):,} rows"
                )
            raw = b"" if Path(path).stat().st_size > limit else file.read(limit + 1)
            if len(raw) > limit or Path(path).stat().st_size > limit:
                raise InputError(f"{path} is larger than the limit of {limit:,} bytes")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a spreadsheet or an archive; save it as CSV text")
    if raw.startswith(b"\x1f\x8b"):
        raise InputError(f"{path} is compressed; unpack it first")
    try:
        text = _decode(raw)
    except UnicodeError:
        raise InputError(f"{path} is cut short or is not text") from None
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{path} is not a text file")
    text = text.rstrip("\0").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if not text.isascii() or "\x1a" in text:
        text = text.translate(str.maketrans(_LOOKALIKES))
    if not text or text.isspace():
        raise InputError(f"{path} is empty")
    if text.startswith(UNFINISHED):
        how_far = text.partition("\n")[0].removeprefix(UNFINISHED)
        warn(f"{path} is unfinished: {how_far}")
    return text


def _has_more_lines(file: BinaryIO, most: int) -> bool:
    """Whether a file has more than ``most`` lines. It is read in small pieces, then rewound."""
    ends = np.zeros(2, int)
    while ends.max() <= most and file.tell() <= MAX_BYTES and (piece := file.read(2**22)):
        ends += piece.count(b"\n"), piece.count(b"\r")
    file.seek(0)
    return bool(ends.max() > most)


def marked_unfinished(text: str, how_far: str) -> str:
    """The text of a table or a model, under a comment that `read_text` warns of.

    The comment marks the output of an interrupted job, and ``how_far`` says where it stopped.
    """
    return f"{UNFINISHED}{how_far}\n{text}"


def write_text(path: PathLike, text: str) -> None:
    """Write text as UTF-8. The file appears whole or not at all."""
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")


def parse_number(text: str) -> float | None:
    """The number in a text, or None if it is no number.

    It may have a decimal comma, a typographic minus or Fortran's exponent.
    """
    text = text.replace(",", ".").replace("\u2212", "-").replace("\u2013", "-").lstrip("'")
    return float(text.lower().replace("d", "e")) if _NUMBER.fullmatch(text) else None


def _decode(raw: bytes) -> str:
    """Decode bytes by their byte-order mark, or else as UTF-16, UTF-8 or a legacy code page."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if len(raw) > 3 and (half := raw[start:400:2]).count(0) > 0.8 * len(half):
            return raw.decode(encoding)
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        # Numbers and keys are ASCII in every legacy code page, so only free text needs this guess.
        # In Shift JIS a character may end in the byte of a backslash.
        two_bytes = re.search(rb"[\x81-\x9f\xe0-\xfc]\\", raw)
        return raw.decode("cp932" if two_bytes else "cp1252", errors="replace")
