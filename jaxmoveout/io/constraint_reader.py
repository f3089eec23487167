"""What a model file says of inversions: ``free``, ``fixed``, ``prior``, ``bounds`` and ``tie``."""

import re
import warnings
from collections.abc import Iterator
from typing import Any

from jaxmoveout.base.files import PathLike
from jaxmoveout.earth.model import Model
from jaxmoveout.io.model_reader import INTERFACE_KEYS, MEDIUM_KEYS, parse_model
from jaxmoveout.io.toml_text import Section, read_toml
from jaxmoveout.media.gradient import GRADIENT_FIELDS
from jaxmoveout.parameters.constraints import Constraints, resolve_constraints

_KEYS = (*MEDIUM_KEYS, *GRADIENT_FIELDS, *INTERFACE_KEYS, "bottom")
_BARE_NAME = re.compile(rf"(?<![\w.])({'|'.join(_KEYS)})\b")


def read_constraints(path: PathLike) -> Constraints:
    """Read which numbers of a model file are free, and their priors, bounds and ties.

    Args:
        path: A TOML model file. `read_model` reads the model itself.

    Returns:
        What the file's `free`, `fixed`, `prior`, `bounds` and `tie` keys say, under full names such
            as `layer1.vp0`.

    Raises:
        InputError: If the file cannot be used. The message names the line and the cause.
    """
    file = read_toml(path)
    return parse_constraints(file, parse_model(file))


def parse_constraints(file: Section, model: Model) -> Constraints:
    """Collect and check the constraints of every layer, block and interface in a model file.

    A part that has no ``free`` key is wholly free, except for the surface.
    """
    parts = {f"layer{n}": section for n, section in enumerate(file.tables("layer"), 1)}
    parts |= {str(s.text("name")): s for s in [*file.tables("block"), *file.tables("interface")]}
    parts["surface"] = file.table("surface")
    free, fixed = list[str](), list[str]()
    tables = dict[str, dict](prior={}, bounds={}, ties={})
    for owner, section in parts.items():
        stated = _stated_constraints(owner, section)
        # Each key is resolved alone, so that an error can name its line.
        for key, value in stated.items():
            with (
                section.blamed(key.rstrip("s") if key == "ties" else key),
                warnings.catch_warnings(),
            ):
                warnings.simplefilter("ignore")
                if value:
                    resolve_constraints(model, Constraints(**{key: value}))
        free += stated["free"] if stated["free"] is not None else [owner] * (owner != "surface")
        fixed += stated["fixed"]
        for key, table in tables.items():
            table |= stated[key]
    return Constraints(free, fixed, **tables)


def _stated_constraints(owner: str, section: Section) -> dict[str, Any]:
    """The keyword arguments of `Constraints` that one part's table gives, under full names.

    ``owner`` is the layer, block or interface that ``section`` describes, such as ``layer1``. It
    turns ``vp0`` into the full name ``layer1.vp0``. ``free`` is None if the table has no such key.
    """

    def names(key: str) -> list[str] | None:
        given = section.texts(key)
        return None if given is None else [f"{owner}.{name.lower()}" for name in given]

    def prior(table: Section, key: str) -> float | tuple | dict | None:
        """Read a prior: a standard deviation, a (mean, std) pair, or a field's std and length."""
        if not isinstance(table.entries[key], dict):
            return table.number(key)
        given = table.table(key)
        if set(given.entries) == {"std"}:
            return given.number("std")
        if set(given.entries) == {"std", "length"}:
            shape = (3,) if isinstance(given.entries["length"], list) else ()
            return dict(std=given.number("std"), length=given.array("length", shape).tolist())
        if set(given.entries) != {"mean", "std"}:
            table.fail(
                key,
                "write a standard deviation, or { mean = ..., std = ... }; "
                "for a field, { std = ..., length = [x, y, z] }",
            )
        return given.number("mean"), given.number("std")

    def tie(table: Section, key: str) -> str:
        """Read a tie's formula, with the part's name put before each bare parameter name."""
        return _BARE_NAME.sub(lambda found: f"{owner}.{found[0]}", str(table.text(key)))

    def bounds(table: Section, key: str) -> tuple:
        return tuple(table.array(key, (2,), finite=False).tolist())

    readers = {"prior": ("prior", prior), "bounds": ("bounds", bounds), "ties": ("tie", tie)}
    return {"free": names("free"), "fixed": names("fixed") or []} | {
        field: {
            f"{owner}.{name}": read(table, key)
            for name, table, key in _leaves(section.table(heading))
        }
        for field, (heading, read) in readers.items()
    }


def _leaves(table: Section) -> Iterator[tuple[str, Section, str]]:
    """Yield each entry's dotted name, the table that holds it, and its key there.

    TOML reads ``bottom.depth = 0.1`` as a table within a table, which this undoes.
    """
    for key, value in table.entries.items():
        if key in ("bottom", "field") and isinstance(value, dict) and "std" not in value:
            yield from ((f"{key}.{name}", *rest) for name, *rest in _leaves(table.table(key)))  # type: ignore[misc]
        else:
            yield key, table, key
