"""A model's numbers by name: ``layer1.vp0``, ``layer2.bottom.dip``, ``layer3.c12``."""

import re
from collections.abc import Iterable, Sequence
from math import prod
from typing import NamedTuple

import jax
import numpy as np

from jaxmoveout.base.errors import InputError, suggestion
from jaxmoveout.earth.interfaces import INTERFACES
from jaxmoveout.earth.model import Layer, Model
from jaxmoveout.media.registry import MEDIA
from jaxmoveout.media.roles import ANGLE, STIFFNESS, Role, roles
from jaxmoveout.numerics.arrays import AnyArray, PyTree, as_floats, namespace

_UPPER = np.triu_indices(6)
_CONSTANTS = [f"c{i + 1}{j + 1}" for i, j in zip(*_UPPER, strict=True)]
_CLASSES = (Model, Layer, *INTERFACES, *(kind.cls for kind in MEDIA))
_ROLES = {name: role for cls in _CLASSES for name, role in roles(cls).items()}
_ROLES |= dict.fromkeys(_CONSTANTS, STIFFNESS)
_PLAIN = Role("no unit", lambda *_: 0.1)
# A field's controls have their parameter's unit and none of its other traits.
_FIELD_ROLES = {
    name: Role(role.unit, ANGLE.scale if role.unit == ANGLE.unit else _PLAIN.scale)
    for name, role in _ROLES.items()
}


class Leaf(NamedTuple):
    """Where one array of a pytree lies in the flat vector of its numbers."""

    first: int  # its place among the numbers
    shape: tuple[int, ...]
    is_stiffness: bool  # only its upper triangle counts


class VectorLayout(NamedTuple):
    """How to turn a flat vector back into a model, or into any other pytree."""

    treedef: jax.tree_util.PyTreeDef
    names: tuple[str, ...]
    fields: tuple[Leaf | None, ...]
    is_earth: bool

    def unflatten(self, values: AnyArray) -> PyTree:
        """The model or other pytree whose numbers are the vector ``values``."""

        def leaf(first: int, shape: tuple[int, ...], is_stiffness: bool) -> AnyArray:
            if not is_stiffness:
                return values[first : first + prod(shape)].reshape(shape)[()]
            index = np.zeros((6, 6), int)
            index[_UPPER] = index.T[_UPPER] = first + np.arange(21)
            return values[index]

        return self.treedef.unflatten([field and leaf(*field) for field in self.fields])

    def flatten(self, leaves: Sequence[PyTree]) -> AnyArray:
        """The vector of numbers, from one leaf of the pytree for each entry of ``fields``. A leaf
        of None counts as zero.
        """
        xp, parts = namespace(leaves), []
        for leaf, field in zip(leaves, self.fields, strict=True):
            if field is not None:
                array = xp.zeros(field.shape) if leaf is None else xp.asarray(leaf, dtype=float)
                parts.append(array[_UPPER] if field.is_stiffness else array.ravel())
        return xp.concatenate(parts)


def flatten(model: PyTree) -> tuple[VectorLayout, np.ndarray]:
    """The layout of a model or any other pytree, and its numbers as one vector.

    A stiffness gives the 21 constants of its upper triangle, from ``c11`` to ``c66``.
    """
    leaves, treedef = named_fields(model)
    is_earth = isinstance(model, Model)
    names: list[str] = []
    fields = []
    for name, leaf in leaves.items():
        is_stiffness = is_earth and role_of(name) is STIFFNESS
        fields.append(None if leaf is None else Leaf(len(names), np.shape(leaf), is_stiffness))
        if is_stiffness:
            names += [sibling(name, constant) for constant in _CONSTANTS]
        elif leaf is not None:
            names += [name + "".join(f"[{i}]" for i in at) for at in np.ndindex(np.shape(leaf))]
    layout = VectorLayout(treedef, tuple(names), tuple(fields), is_earth)
    return layout, np.asarray(layout.flatten(list(leaves.values())))


def values_of(model: PyTree, layout: VectorLayout) -> AnyArray:
    """The numbers of a model with the given layout. One that it leaves out is zero."""
    leaves, _ = named_fields(model)
    if len(leaves) != len(layout.fields):
        raise InputError("the two models differ in their layers, symmetries or interfaces")
    return layout.flatten(list(leaves.values()))


def role_of(name: str) -> Role:
    """The `Role` of a named number, which gives its unit and its natural scale: a modest change,
    such as 10 % of a velocity. An unknown name has no unit, and a scale of 0.1.
    """
    if ".field." in name:
        return _FIELD_ROLES.get(name.split(".")[2], _PLAIN)
    return _ROLES.get(key(name), _PLAIN)


def left_out(model: PyTree) -> list[str]:
    """The names of the numbers that a model does not write, but that could be freed or tied."""
    missing = [name for name, leaf in named_fields(model)[0].items() if leaf is None]
    numbers = [name for name in missing if key(name) not in ("surface", "bottom")]
    return [name for name in numbers if role_of(name).scale or role_of(name).of_gradient]


def with_zeros(model: PyTree, names: Iterable[str]) -> PyTree:
    """The model with these numbers written as zero where it leaves them out."""
    leaves, treedef = named_fields(model)
    wanted = set(names) & set(left_out(model))
    return treedef.unflatten([0.0 if name in wanted else leaf for name, leaf in leaves.items()])


def owner(name: str) -> str:
    """The layer, block or interface of a number: ``layer1`` of ``layer1.bottom.dip``."""
    return name.partition(".")[0]


def key(name: str) -> str:
    """The last part of a name, less any indices: ``spline`` of ``layer1.bottom.spline[0][1]``."""
    return name.rpartition(".")[2].partition("[")[0]


def splines_of(names: Iterable[str]) -> list[str]:
    """The interfaces that have control points among these numbers."""
    return [name for name in _with_nodes(names) if ".field." not in name]


def fields_of(names: Iterable[str]) -> list[str]:
    """The fields, such as ``layer1.field.vp0``, that have control points among these numbers."""
    return [name for name in _with_nodes(names) if ".field." in name]


def _with_nodes(names: Iterable[str]) -> list[str]:
    """The splines and fields that have control points among these numbers, each once."""
    return list(dict.fromkeys(name.rpartition(".")[0] for name in names if key(name) == "spline"))


def standard_name(model: PyTree, name: str) -> str:
    """A parameter's name, with ``layerN`` in place of the name that the user gave its layer."""
    for n, layer in enumerate(model.layers if isinstance(model, Model) else (), 1):
        named = layer.name and not re.fullmatch(r"layer\d+", layer.name)
        if named and f"{name}.".startswith(f"{layer.name}."):
            return f"layer{n}{name.removeprefix(str(layer.name))}"
    return name


def matching(model: PyTree, pattern: str, names: Sequence[str]) -> list[str]:
    """The names that equal a pattern or lie under it, as ``layer1.vp0`` does under ``layer1``.

    ``*`` stands for any text, ``stiffness`` also for its constants, and a layer may go by the name
    that the user gave it. It raises `InputError` if nothing matches.
    """
    text = re.escape(standard_name(model, pattern)).replace(r"\*", ".*")
    text = re.sub(r"stiffness$", r"(stiffness|c\\d\\d)", text)
    found = [name for name in names if re.match(text + r"($|\.|\[)", name)]
    if not found:
        raise InputError(f"there is no parameter {pattern!r}; {suggestion(pattern, names)}")
    return found


def sibling(name: str, field: str) -> str:
    """A number's name with ``field`` as its last part: ``layer1.bottom.azimuth`` from
    ``layer1.bottom.dip`` and ``azimuth``.
    """
    return f"{name.rpartition('.')[0]}.{field}"


def by_name(names: Sequence[str], values: AnyArray) -> dict[str, float]:
    return dict(zip(names, np.asarray(values).tolist(), strict=True))


def named_fields(model: PyTree) -> tuple[dict[str, PyTree], jax.tree_util.PyTreeDef]:
    """The leaves of a pytree by name, and its structure.

    A number that is left out is a leaf of None, and nested lists of numbers are one array.
    """

    def is_leaf(node: PyTree) -> bool:
        return node is None or (isinstance(node, list | tuple) and _only_numbers(node))

    pairs, treedef = jax.tree.flatten_with_path(model, is_leaf=is_leaf)
    names = [jax.tree_util.keystr(path, simple=True, separator=".") or "x" for path, _ in pairs]
    if isinstance(model, Model):
        names = [_short(name) for name in names]
    leaves = [as_floats(leaf) if isinstance(leaf, list | tuple) else leaf for _, leaf in pairs]
    return dict(zip(names, leaves, strict=True)), treedef


def _only_numbers(node: PyTree) -> bool:
    """Whether a node is a scalar, or a plain list or tuple that holds only scalars at any depth."""
    if isinstance(node, list | tuple):
        return bool(node) and not hasattr(node, "_fields") and all(map(_only_numbers, node))
    return isinstance(node, int | float) or getattr(node, "ndim", None) == 0


def _short(name: str) -> str:
    """A pytree path as a parameter's name: ``layers.0.medium.vp0`` becomes ``layer1.vp0``."""
    name = re.sub(r"^layers\.(\d+)", lambda found: f"layer{int(found[1]) + 1}", name)
    return re.sub(r"^(blocks|interfaces)\.", "", name).replace(".medium.", ".")
