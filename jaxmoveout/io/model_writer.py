"""Models to TOML.

A part of a model is a layer, a block, an interface or the surface. A field is a spline in x, y and
z that varies one rock parameter. A tie makes a parameter a function of others.
"""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
import tomlkit
import tomlkit.items

from jaxmoveout.base.errors import warn
from jaxmoveout.base.files import PathLike
from jaxmoveout.earth.checks import check_model
from jaxmoveout.earth.fields import FieldSpacing
from jaxmoveout.earth.model import (
    Block,
    Layer,
    Model,
    fold_of,
    named_bodies,
    named_interfaces,
    written_bottom,
)
from jaxmoveout.earth.unbuilt import spaced_bottoms
from jaxmoveout.fitting.result import Result
from jaxmoveout.inverse.problem import setup_of
from jaxmoveout.io.model_reader import FORMAT_VERSION
from jaxmoveout.io.text import write_text
from jaxmoveout.media.gradient import GRADIENT_FIELDS
from jaxmoveout.media.isotropic import is_fluid
from jaxmoveout.media.roles import STIFFNESS
from jaxmoveout.parameters.constraints import Constraints, ResolvedConstraints, resolve_constraints
from jaxmoveout.parameters.naming import by_name, flatten, key, owner, role_of

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

T = TypeVar("T")


def write_model(
    path: PathLike, model: Model | Result, constraints: Constraints | None = None
) -> None:
    """Write a model, or an inversion's result, as a TOML file that `read_model` reads.

    A result is written with its problem's constraints, and with its errors and cautions as
    comments. A tie that is a Python function cannot be written: its number is written as fixed,
    with a warning. The file appears whole or not at all.

    Args:
        path: The file to write.
        model: A `Model`, or the `Result` of fitting one.
        constraints: Constraints to write with a `Model`. A `Result` brings its own instead.
    """
    write_text(path, model_text(model, constraints))


def model_text(
    model: Model | Result | ResolvedConstraints, constraints: Constraints | None = None
) -> str:
    """The TOML text of a model with its constraints; for a result, with its errors as comments."""
    document, std = tomlkit.document(), {}
    if isinstance(model, Result):
        resolved = setup_of(model.problem).resolved._replace(model=model.model)
        std = model.std
        document.add(tomlkit.comment(model._sheet().title))
        for caution in model.cautions:
            document.add(tomlkit.comment(" ".join(caution.split())))
        model = model.model
    elif isinstance(model, ResolvedConstraints):
        resolved, model = model, model.model
    else:
        resolved = resolve_constraints(model, constraints or Constraints())
    assert isinstance(model, Model)
    check_model(model)
    full: Model = resolved.model
    document["format_version"] = _format_version(model, resolved)
    if full.origin is not None:
        document["origin"] = _plain(full.origin)

    if full.tolerance is not None:
        document["tolerance"] = float(full.tolerance)

    def part(name: str, entries: dict[str, object]) -> tomlkit.items.Table:
        """The TOML table of one layer, block or interface, with its constraints and errors."""
        table = tomlkit.table()
        for field, value in (entries | _constraint_entries(name, resolved, entries)).items():
            table[field] = item = _toml_item(value)
            if comment := _error_comment(f"{name}.{field}", std):
                item.comment(comment)
        return table

    document.add(tomlkit.nl())
    parts: dict[str, list] = {"layer": [], "block": [], "interface": [], "path": []}
    for n, (given, layer) in enumerate(zip(model.layers, full.layers, strict=True), 1):
        written = layer.bottom if written_bottom(given) else given.bottom
        bottom = _present({"name": layer.bottom_name}) | (_entries(written) if written else {})
        entries = {
            "name": layer.name,
            **_rock_entries(layer),
            "aligned": layer.aligned,
            "bottom": bottom or None,
            "field": _written_fields(given, layer),
        }
        parts["layer"].append(part(f"layer{n}", _present(entries)))
    for name, block in full.blocks.items():
        entries = {
            "name": name,
            **_rock_entries(block),
            "aligned": block.aligned,
            "field": _written_fields(model.blocks[name], block),
        }
        parts["block"].append(part(name, _present(entries)))
    parts["interface"] = [
        part(n, {"name": n, **_entries(interface)}) for n, interface in full.interfaces.items()
    ]
    parts["path"] = [tomlkit.item(_entries(path)) for path in full.paths]
    if full.surface is not None:
        document["surface"] = part("surface", _entries(full.surface)).add(tomlkit.nl())
    for name, tables in parts.items():
        if tables:
            tables[-1].add(tomlkit.nl())
            document[name] = tomlkit.aot()
            document[name].extend(tables)
    return tomlkit.dumps(document).rstrip() + "\n"


def _format_version(model: Model, resolved: ResolvedConstraints) -> int:
    """The earliest format version that holds a model, so that older releases read what they can.

    Version 2 adds gradients, bottoms given by a node spacing, rotated splines and priors on
    curvature. Version 3 adds fields, folded layers, fluids, named bottoms, a tolerance and priors
    on relative slopes.
    """
    bodies = named_bodies(resolved.model).values()
    graded = any(getattr(body, name) is not None for body in bodies for name in GRADIENT_FIELDS)
    spaced = spaced_bottoms(model)
    turned = [
        getattr(one, "x_azimuth", None) is not None for one in named_interfaces(model).values()
    ]
    if model.tolerance or resolved.relative_slopes or any(one.bottom_name for one in model.layers):
        return FORMAT_VERSION
    if any(one.field or fold_of(resolved.model, one) or is_fluid(one.medium) for one in bodies):
        return FORMAT_VERSION
    return 2 if graded or spaced or any(turned) or resolved.smoothing else 1


def _rock_entries(body: Layer | Block) -> dict[str, object]:
    """The file's entries for the medium and the gradient of a layer or a block."""
    return _entries(body.medium) | {name: _plain(getattr(body, name)) for name in GRADIENT_FIELDS}


def _written_fields(given: Layer | Block, full: Layer | Block) -> dict[str, object] | None:
    """The file's entries for the fields of a layer or a block, or None if it has none.

    A field that was ``given`` only by its spacing is written so, and not as the spline in ``full``.
    """
    fields = full.field | {
        key: field for key, field in given.field.items() if isinstance(field, FieldSpacing)
    }
    return {key: _entries(field) for key, field in fields.items()} or None


def _entries(owner: "DataclassInstance") -> dict[str, object]:
    """The attributes of a dataclass that are set, as plain Python values by name."""
    return _present({f.name: _plain(getattr(owner, f.name)) for f in dataclasses.fields(owner)})


def _present(entries: dict[str, object]) -> dict[str, object]:
    """Drop the entries that are None or False, which a file leaves out."""
    return {
        name: value for name, value in entries.items() if value is not None and value is not False
    }


def _plain(value: object) -> float | str | list | None:
    """Turn a number or an array into Python floats and lists. Text and None pass unchanged."""
    array = np.asarray(value)
    return (array.astype(float) if array.dtype.kind in "iuf" else array).tolist()


def _toml_item(value: Any) -> tomlkit.items.Item:
    """Turn a value into TOML: a dict as an inline table, and a long matrix with a row to a line."""
    if isinstance(value, dict):
        table = tomlkit.inline_table()
        table.update({name: _toml_item(entry) for name, entry in value.items()})
        return table
    item = tomlkit.item(value)
    return item.multiline(True) if np.ndim(value) >= 2 and len(value) > 3 else item


def _error_comment(name: str, std: dict[str, float]) -> str:
    """The comment beside an entry: its standard deviation, or those of the parameters within it.

    ``name`` is the entry's full name, such as ``layer1.bottom``, and ``std`` holds a fit's standard
    deviations by parameter. An infinite one reads "unresolved". An entry with none gets "".
    """

    def text(value: float) -> str:
        return "unresolved" if np.isinf(value) else f"± {value:.3g}"

    inner = [f"{key(n)} {text(s)}" for n, s in std.items() if n == f"{name}.{key(n)}"]
    return text(std[name]) if name in std else ", ".join(inner)


def _constraint_entries(
    name: str, resolved: ResolvedConstraints, entries: dict[str, object]
) -> dict[str, object]:
    """The ``free``, ``fixed``, ``prior``, ``bounds`` and ``tie`` entries of one part of a model.

    ``name`` is the part's, such as ``layer1``, and ``entries`` are its other entries in the file.
    Only the shorter of ``free`` and ``fixed`` is written; for the surface, always ``free``. A tie
    that is a Python function is written as fixed, with a warning.
    """

    def of_part(table: Mapping[str, T]) -> dict[str, T]:
        return {n.removeprefix(f"{name}."): value for n, value in table.items() if owner(n) == name}

    layout, values = flatten(resolved.model)
    numbers = of_part(by_name(layout.names, values))
    movable = of_part(dict.fromkeys(resolved.free))
    ties = {
        target: rule for target, rule in of_part(resolved.ties).items() if isinstance(rule, str)
    }
    for target in of_part(resolved.ties).keys() - ties.keys():
        message = f"the tie of {name}.{target} is a Python function, so it is written as fixed"
        warn(message)
    fixed = [n for n in numbers if n not in movable and n not in ties and role_of(n).scale]
    has_bottom = bool(set(cast(dict, entries.get("bottom", {}))) - {"name"})
    free = [n for n in movable if has_bottom or not n.startswith("bottom.")]
    free, fixed = (_grouped(names, list(numbers)) for names in (free, fixed))
    tables = {
        "fixed": fixed,
        "prior": {
            n: std if mean == numbers[n] else {"mean": mean, "std": std}
            for n, (mean, std) in of_part(resolved.prior).items()
        }
        | of_part({f"{spline}.curvature": std for spline, std in resolved.smoothing.items()})
        | of_part(
            {
                f"{interface}.relative_slope": std
                for interface, std in resolved.relative_slopes.items()
            }
        )
        | of_part({field: prior._asdict() for field, prior in resolved.random_fields.items()}),
        "bounds": {n: list(limits) for n, limits in of_part(resolved.bounds).items()},
        "tie": ties,
    }
    if len(free) < len(fixed) or name == "surface":
        return {"free": free} | {k: v for k, v in tables.items() if v and k != "fixed"}
    return {field: value for field, value in tables.items() if value}


def _grouped(names: list[str], among: list[str]) -> list[str]:
    """Shorten a list of parameters, with one word for a whole bottom, stiffness, spline or field.

    ``among`` lists all the parameters of the part, which shows when a group is whole.
    """
    groups = {
        "bottom": {name for name in among if name.startswith("bottom.")},
        "stiffness": {name for name in among if role_of(name) is STIFFNESS},
        "spline": {name for name in among if name.startswith("spline[")},
    }
    for name in [name for name in among if name.startswith("field.")]:
        groups.setdefault(name.rpartition(".")[0], set()).add(name)
    for word, members in groups.items():
        if (len(members) > 1 or word.startswith("field.")) and members <= set(names):
            names = [*(name for name in names if name not in members), word]
    return names
