"""A model's numbers by name: ``layer1.vp0``, ``layer2.bottom.dip``, ``layer3.c12``."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.base.errors import InputError, suggestion
from jaxmoveout.earth.model import Model

_UPPER = np.triu_indices(6)
_NOT_NUMBERS = ("rotation", "origin", "surface", "bottom")


class Layout(NamedTuple):
    """How to turn a flat vector back into a model, or into any other pytree."""

    treedef: Any
    names: tuple[str, ...]
    leaves: tuple[tuple[int, tuple[int, ...], bool] | None, ...]  # first index, shape, is stiffness

    def unflatten(self, values: Any) -> Any:
        def leaf(first: int, shape: tuple[int, ...], is_stiffness: bool) -> Any:
            if not is_stiffness:
                return values[first : first + int(np.prod(shape))].reshape(shape)[()]
            index = np.zeros((6, 6), int)
            index[_UPPER] = index.T[_UPPER] = first + np.arange(21)
            return values[index]

        return self.treedef.unflatten([spec and leaf(*spec) for spec in self.leaves])


def flatten(model: Any) -> tuple[Layout, np.ndarray]:
    leaves, treedef = _named_leaves(model)
    names: list[str] = []
    specs = []
    for name, leaf in leaves.items():
        is_stiffness = isinstance(model, Model) and name.endswith(".stiffness")
        specs.append(None if leaf is None else (len(names), np.shape(leaf), is_stiffness))
        if is_stiffness:
            names += [f"{owner(name)}.c{i + 1}{j + 1}" for i, j in zip(*_UPPER, strict=True)]
        elif leaf is not None:
            names += [name + "".join(f"[{i}]" for i in at) for at in np.ndindex(np.shape(leaf))]
    layout = Layout(treedef, tuple(names), tuple(specs))
    return layout, values_of(model, layout, np)


def values_of(model: Any, layout: Layout, xp: Any = jnp) -> Any:
    """The numbers of a model with the given layout. One that it leaves out is zero."""
    leaves, _ = _named_leaves(model)
    if len(leaves) != len(layout.leaves):
        raise InputError("the two models differ in their layers, symmetries or interfaces")
    parts = []
    for leaf, spec in zip(leaves.values(), layout.leaves, strict=True):
        if spec is not None:
            array = xp.zeros(spec[1]) if leaf is None else xp.asarray(leaf, dtype=float)
            parts.append(array[_UPPER] if spec[2] else array.ravel())
    return xp.concatenate(parts)


def left_out(model: Any) -> list[str]:
    leaves, _ = _named_leaves(model)
    return [name for name, leaf in leaves.items() if leaf is None and key(name) not in _NOT_NUMBERS]


def with_zeros(model: Any, names: Iterable[str]) -> Any:
    """The model with these numbers written as zero where it leaves them out."""
    leaves, treedef = _named_leaves(model)
    wanted = set(names) & set(left_out(model))
    return treedef.unflatten([0.0 if name in wanted else leaf for name, leaf in leaves.items()])


def owner(name: str) -> str:
    """The layer, block or interface of a number."""
    return name.partition(".")[0]


def key(name: str) -> str:
    """``polynomial`` of ``layer1.bottom.polynomial[0][1]``."""
    return name.rpartition(".")[2].partition("[")[0]


def standard_name(model: Any, name: str) -> str:
    """With ``layerN`` in place of a layer's own name."""
    for n, layer in enumerate(model.layers if isinstance(model, Model) else (), 1):
        own = layer.name and not re.fullmatch(r"layer\d+", layer.name)
        if own and f"{name}.".startswith(f"{layer.name}."):
            return f"layer{n}{name.removeprefix(str(layer.name))}"
    return name


def matching(model: Any, pattern: str, names: Sequence[str]) -> list[str]:
    """The names that equal a pattern or lie under it. ``*`` stands for any text."""
    text = re.escape(standard_name(model, pattern)).replace(r"\*", ".*")
    text = re.sub(r"stiffness$", r"(stiffness|c\\d\\d)", text)
    found = [name for name in names if re.match(text + r"($|\.|\[)", name)]
    if not found:
        raise InputError(f"there is no parameter {pattern!r}; {suggestion(pattern, names)}")
    return found


def is_stiffness_constant(name: str) -> bool:
    return bool(re.fullmatch(r"c[1-6][1-6]", key(name)))


def by_name(names: Sequence[str], values: Array | np.ndarray) -> dict[str, float]:
    return dict(zip(names, np.asarray(values).tolist(), strict=True))


def _named_leaves(model: Any) -> tuple[dict[str, Any], Any]:
    def is_leaf(node: Any) -> bool:
        return node is None or (isinstance(node, list | tuple) and _only_numbers(node))

    pairs, treedef = jax.tree.flatten_with_path(model, is_leaf=is_leaf)
    names = [jax.tree_util.keystr(path, simple=True, separator=".") or "x" for path, _ in pairs]
    if isinstance(model, Model):
        names = [_short(name) for name in names]
    leaves = [_as_array(leaf) if isinstance(leaf, list | tuple) else leaf for _, leaf in pairs]
    return dict(zip(names, leaves, strict=True)), treedef


def _only_numbers(node: Any) -> bool:
    if isinstance(node, list | tuple):
        return bool(node) and not hasattr(node, "_fields") and all(map(_only_numbers, node))
    return isinstance(node, int | float) or getattr(node, "ndim", None) == 0


def _as_array(nested: Any) -> Any:
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(nested))
    return (jnp if traced else np).asarray(nested, dtype=float)


def _short(name: str) -> str:
    name = re.sub(r"^layers\.(\d+)", lambda found: f"layer{int(found[1]) + 1}", name)
    return re.sub(r"^(blocks|interfaces)\.", "", name).replace(".medium.", ".")
