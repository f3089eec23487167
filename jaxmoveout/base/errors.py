"""What the package raises and warns with."""

import difflib
import sys
import warnings
from collections.abc import Iterable
from typing import Generic, TypeVar

import jax

T = TypeVar("T")


class InputError(ValueError):
    """A model, table, file or option cannot be used.

    The message says where and why: for a file, it names the line. It is a `ValueError`. The
    commands print it with no traceback, and exit with status 2.
    """


class InputWarning(UserWarning):
    """The input is usable, but the result may not be what was meant.

    It is given, for instance, when units had to be guessed, when rows with no ray are left out, or
    when a fit fails or is poor. To stop at any of these, call
    `warnings.simplefilter("error", jm.InputWarning)`.
    """


class Interrupted(KeyboardInterrupt, Generic[T]):
    """Ctrl-C stopped a long job. ``partial`` is what it had found, for a command to save."""

    def __init__(self, partial: T) -> None:
        super().__init__()
        self.partial = partial


def warn(message: str) -> None:
    """Give an `InputWarning`, and attribute it to the user's own line that called the package.

    Like an `InputError`, the message names an argument in backticks, as it is typed in Python.
    The commands turn that into their flag.
    """
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("jaxmoveout."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InputWarning, stacklevel=level)


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest known one, or else a list."""
    known = list(known)
    nearest = difflib.get_close_matches(word.lower(), [k.lower() for k in known], n=1)
    if nearest:
        return f"did you mean {next(k for k in known if k.lower() == nearest[0])!r}?"
    return "choose from " + ", ".join(known[:16]) + (", ..." if len(known) > 16 else "")


def require_float64() -> None:
    """Raise `InputError` unless JAX is in 64-bit mode."""
    if jax.dtypes.canonicalize_dtype(float).itemsize < 8:
        raise InputError(
            "the solvers need float64: "
            'call jax.config.update("jax_enable_x64", True) before building any model'
        )
