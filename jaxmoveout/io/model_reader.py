"""Models from TOML.

A model has a stack of layers, and may have blocks, which are media outside that stack. A path lists
the media and interfaces that one event crosses. A `Section` is one table of the file.
"""

import dataclasses
import re

import numpy as np

from jaxmoveout.base.errors import warn
from jaxmoveout.base.files import PathLike
from jaxmoveout.earth.checks import check_interface, check_layer, check_model, check_velocity
from jaxmoveout.earth.interfaces import (
    MAX_CONTROL_POINTS,
    Interface,
    Plane,
    Polynomial,
    Spline,
    SplineSpacing,
)
from jaxmoveout.earth.model import Block, Layer, Model, Path
from jaxmoveout.earth.routes import plan_route
from jaxmoveout.io.field_reader import read_fields, read_spacing
from jaxmoveout.io.plausibility import MAX_DEPTH, MAX_VELOCITY
from jaxmoveout.io.toml_text import Section, read_toml
from jaxmoveout.media.gradient import GRADIENT_FIELDS
from jaxmoveout.media.medium import Medium
from jaxmoveout.media.registry import MEDIA
from jaxmoveout.media.roles import ANISOTROPY, DELTA, EPSILON, roles, shapes

FORMAT_VERSION = 3  # the latest; a file is written as the earliest that holds it
MAX_PARTS = 200  # layers, blocks, interfaces or paths
MAX_DEGREE = 12  # of a polynomial interface
STEEPEST_GRADIENT = 50.0  # 1/s
FASTEST_ROCK = 9.0  # km/s: a stiffness that gives more is probably in GPa
MIN_DENSITY, MAX_DENSITY = 0.1, 25.0  # g/cm³

CONSTRAINT_KEYS = ("free", "fixed", "prior", "bounds", "tie")
_FIELDS = {kind.cls: roles(kind.cls) for kind in MEDIA}
_ROLES = {name: role for fields in _FIELDS.values() for name, role in fields.items()}
_SHAPES = {name: shape for kind in MEDIA for name, shape in shapes(kind.cls).items() if shape}
MEDIUM_KEYS = tuple(_ROLES)
_BODY_KEYS = (
    *MEDIUM_KEYS,
    *GRADIENT_FIELDS,
    "density",
    "name",
    "aligned",
    "field",
    *CONSTRAINT_KEYS,
)
_SPLINE_KEYS = ("spline", "x_range", "y_range", "x_azimuth")
INTERFACE_KEYS = ("depth", "dip", "azimuth", "polynomial", *_SPLINE_KEYS)


def read_model(path: PathLike) -> Model:
    """Read and check a model file.

    The keys of each layer give its symmetry. `read_constraints` reads what the file says of
    inversions, and `read_problem` reads both.

    Args:
        path: A TOML model file, in km, km/s and degrees.

    Returns:
        The model.

    Raises:
        InputError: If the file cannot be used. The message names the line and the cause.
    """
    return parse_model(read_toml(path))


def parse_model(file: Section) -> Model:
    """Build and check the model that a TOML file describes. Each error names its line."""
    file.allow(
        ["layer", "block", "interface", "path", "surface", "origin", "tolerance", "format_version"]
    )
    if (file.number("format_version") or 0) > FORMAT_VERSION:
        file.fail("format_version", "a later jaxmoveout wrote this file; upgrade to read it")
    for key in ("layer", "block", "interface", "path"):
        if len(file.tables(key)) > MAX_PARTS:
            file.fail(key, f"more than the limit of {MAX_PARTS} [[{key}]] tables")
    named = {key: _by_name(file.tables(key)) for key in ("block", "interface", "path")}
    # This only checks that layers and blocks share no name.
    _by_name(
        [layer for layer in file.tables("layer") if "name" in layer.entries] + file.tables("block")
    )
    model = Model(
        layers=[_read_layer(section) for section in file.tables("layer")],
        surface=_read_interface(file.table("surface"), CONSTRAINT_KEYS)
        if "surface" in file.entries
        else None,
        blocks={name: _read_block(section, name) for name, section in named["block"].items()},
        interfaces={
            n: _read_interface(s, ("name", *CONSTRAINT_KEYS)) for n, s in named["interface"].items()
        },
        origin=file.array("origin", (2,)) if "origin" in file.entries else None,
        tolerance=file.number("tolerance"),
    )
    for index, section in enumerate(file.tables("layer")):
        with section.blamed("kz"):
            check_velocity(model, index)
    with file.blamed():
        check_model(model)
    for name, section in named["path"].items():
        model = dataclasses.replace(model, paths=(*model.paths, _read_path(section, name)))
        with section.blamed():
            plan_route(model, name, ["P"], ())
    return model


def _by_name(sections: list[Section]) -> dict[str, Section]:
    """Index tables by their ``name`` keys. A name that is missing or used twice is refused."""
    named: dict[str, Section] = {}
    for section in sections:
        name = section.text("name")
        if not name or name in named:
            section.fail("name", f"the name {name!r} is used twice" if name else "it needs a name")
        named[name] = section
    return named


def _read_layer(section: Section) -> Layer:
    """Build and check a layer from its ``[[layer]]`` table."""
    section.allow([*_BODY_KEYS, "bottom"])
    aligned = section.entries.get("aligned", False)
    name = section.text("name")
    if not isinstance(aligned, bool):
        section.fail("aligned", "aligned must be true or false")
    bottom = _read_bottom(section.table("bottom")) if "bottom" in section.entries else None
    layer = Layer(
        _read_medium(section),
        bottom,
        aligned,
        name,
        **_read_gradient(section),
        field=read_fields(section),
        bottom_name=section.table("bottom").text("name"),
    )
    with section.blamed():
        check_layer(layer, section.label + (f" ({name})" if name else ""))
    return layer


def _read_block(section: Section, name: str) -> Block:
    """Build and check a block from its ``[[block]]`` table."""
    section.allow(_BODY_KEYS)
    block = Block(
        _read_medium(section),
        section.text("aligned"),
        **_read_gradient(section),
        field=read_fields(section),
    )
    with section.blamed():
        check_layer(block, name)
    return block


def _read_path(section: Section, name: str) -> Path:
    """Build a path from its ``[[path]]`` table: the media it crosses, and where each leg ends."""
    section.allow(["name", "through", "interfaces", "modes"])
    through, interfaces, modes = (section.texts(key) for key in ("through", "interfaces", "modes"))
    if not through or not interfaces:
        section.fail("", "a path needs through = [media] and interfaces = [where each ends]")
    return Path(name, tuple(through), tuple(interfaces), tuple(map(str.upper, modes or ())) or None)


def _read_medium(section: Section) -> Medium:
    """Build the rock of a layer or a block, as the first kind of medium that has all its keys.

    Parameters that are only freed, tied or given a field count as keys too. Values that look like
    the wrong unit are refused.
    """
    written = [key for key in MEDIUM_KEYS if key in section.entries]
    mentioned = [*map(str.lower, section.texts("free") or ()), *section.table("tie").entries]
    mentioned += [key for key in section.table("field").entries if key != "vp0"]
    keys = {*written, *(key for key in mentioned if key in MEDIUM_KEYS)}
    fits = any(keys <= set(fields) for fields in _FIELDS.values())
    if not fits and "x1_azimuth" in keys and keys & {"epsilon", "delta", "gamma"}:
        message = (
            f"{section.place('x1_azimuth')}: a TI medium has no x1 axis; x1_azimuth is not used"
        )
        warn(message)
        keys.remove("x1_azimuth")
    kind = next((kind for kind in _FIELDS if keys <= set(_FIELDS[kind])), None)
    if kind is None:
        nearest = max(_FIELDS, key=lambda kind: len(keys & set(_FIELDS[kind])))
        stray = min(keys - set(_FIELDS[nearest]))
        section.fail(
            stray, f"{stray} does not go with the other keys, which are {nearest.__name__}'s"
        )
    for key in [f.name for f in dataclasses.fields(kind) if f.default is dataclasses.MISSING]:
        if key not in written:
            section.fail(
                "",
                f"{key} is missing"
                + "; P waves hardly depend on it, so vp0/2 will do" * (key == "vs0"),
            )
    numbers = {
        key: section.array(key, _SHAPES[key]) if key in _SHAPES else section.number(key)
        for key in written
        if key in keys
    }
    if "stiffness" in numbers:
        numbers["stiffness"] = _over_density(section, np.asarray(numbers["stiffness"]))
    elif "density" in section.entries:
        warn(f"{section.place('density')}: density is used only beside a stiffness")
    for key, value in numbers.items():
        role, size = _ROLES[key], np.max(np.asarray(value))
        if role.speed_power and size > MAX_VELOCITY**role.speed_power:
            cause = f"{key} = {size:g} looks like the wrong unit: it must be in {role.unit}"
            section.fail(key, cause)
        if role in (ANISOTROPY, EPSILON, DELTA) and size >= 10:
            section.fail(key, f"{key} = {size:g} looks like a percentage: 10 % is 0.1")
    return kind(**numbers)


def _over_density(section: Section, stiffness: np.ndarray) -> np.ndarray:
    """The stiffness in km²/s²: as written, or else in GPa and divided by a density in g/cm³."""
    density = section.number("density")
    speed = np.sqrt(np.abs(stiffness).max())
    if density is None:
        if FASTEST_ROCK < speed <= MAX_VELOCITY:
            warn(
                f"{section.place('stiffness')}: this stiffness gives {speed:.3g} km/s, which no "
                "rock has; if it is in GPa, add the density in g/cm³"
            )
        return stiffness
    if not MIN_DENSITY <= density <= MAX_DENSITY:
        section.fail(
            "density", f"density = {density:g} looks like the wrong unit: it must be in g/cm³"
        )
    if speed > MAX_VELOCITY * np.sqrt(density):
        section.fail("stiffness", "beside a density, the stiffness must be in GPa")
    for key in ("prior", "bounds", "tie", "field"):
        for name in section.table(key).entries:
            if re.fullmatch(r"c\d\d|stiffness|c?\*", name, re.IGNORECASE):
                section.fail(
                    key,
                    f"the {key} of {name} would be in km²/s², and the stiffness in GPa; divide "
                    "the stiffness by the density, and leave that out",
                )
    return stiffness / density


def _read_gradient(section: Section) -> dict[str, float | None]:
    """Read a velocity gradient (1/s) and its datum (km), with None for what is left out."""
    numbers = {key: section.number(key) for key in GRADIENT_FIELDS}
    for key, value in numbers.items():
        unit, largest = ("km", MAX_DEPTH) if key == "datum" else ("1/s", STEEPEST_GRADIENT)
        if value and abs(value) > largest:
            section.fail(key, f"{key} = {value:g} looks like the wrong unit: it must be in {unit}")
    return numbers


def _read_bottom(section: Section) -> Interface | SplineSpacing | None:
    """Read a layer's bottom: an interface, or only the node spacing of a spline to be built later.

    It is None if the table gives nothing but a name.
    """
    section.allow([*INTERFACE_KEYS, "spacing", "name"])
    if set(section.entries) == {"name"}:
        return None
    if "spacing" not in section.entries:
        return _read_interface(section, ("name",))
    return SplineSpacing(read_spacing(section, 2))


def _read_interface(section: Section, other_keys: tuple[str, ...] = ()) -> Interface:
    """Build and check a plane, a polynomial or a spline, whichever the table's keys describe.

    ``other_keys`` may also stand in the table, and are not read here. A depth that seems to be in
    metres is refused for a level interface, and gives a warning for any other.
    """
    section.allow([*INTERFACE_KEYS, *other_keys])
    keys = set(section.entries) - set(other_keys)
    interface: Interface
    if keys == {"polynomial"}:
        table = section.array("polynomial", (None, None))
        interface = Polynomial(table)
        if max(table.shape) > MAX_DEGREE + 1:
            section.fail(
                "polynomial", f"its degree is over the limit of {MAX_DEGREE}; use a spline"
            )
    elif {"spline", "x_range"} <= keys <= set(_SPLINE_KEYS):
        table = section.array("spline", (None, None))
        if table.size > MAX_CONTROL_POINTS or ("y_range" not in keys and table.shape[1] > 1):
            section.fail("spline", f"it needs a y_range, and at most {MAX_CONTROL_POINTS} points")
        ranges = {k: tuple(section.array(k, (2,)).tolist()) for k in keys & {"x_range", "y_range"}}
        interface = Spline(table, **ranges, x_azimuth=section.number("x_azimuth"))
    elif keys and keys <= {"depth", "dip", "azimuth"}:
        numbers = (section.number(key) for key in ("depth", "dip", "azimuth"))
        # A file may leave out even the depth, which Plane's annotation does not allow for.
        interface = Plane(*numbers)  # type: ignore[arg-type]
        table = np.array([[0.0 if interface.dip else interface.depth or 0.0]])
    else:
        section.fail(
            "", "give depth, dip and azimuth; or polynomial; or spline, x_range and y_range"
        )
    with section.blamed():
        check_interface(interface, section.label)
    # A dipping plane may truly be far down at x = y = 0, if the survey is in map coordinates.
    depth = table[0, 0] if not isinstance(interface, Plane) else interface.depth or 0.0
    if abs(table[0, 0]) > MAX_DEPTH and table.size == 1:
        section.fail("depth", f"depth = {depth:g} looks like the wrong unit: it must be in km")
    if abs(depth) > MAX_DEPTH:
        message = (
            f"{section.place()}: depth = {depth:g} looks like the wrong unit: it must be in km"
        )
        warn(message)
    return interface
