"""``jit`` with the XLA settings that suit long chains of small array operations."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar, cast

import jax

F = TypeVar("F", bound=Callable[..., Any])

# On CPU, library fusions cost more to call than these small reductions take, and the MLIR emitters
# double the compile time. Other backends ignore both settings.
PREFERRED_OPTIONS = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_use_fusion_emitters": False,
}


@cache
def _known_options() -> dict[str, Any]:
    """Those that this version of XLA accepts."""
    known = {}
    for name, value in PREFERRED_OPTIONS.items():
        try:
            jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
        except (jax.errors.JaxRuntimeError, ValueError):
            continue
        known[name] = value
    return known


def is_traced(tree: Any) -> bool:
    """Whether the values, or anything computed from them here, belong to a JAX transformation."""
    leaves = [*jax.tree.leaves(tree), jax.lax.neg(0)]
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def compiled(*static_argnames: str) -> Callable[[F], F]:
    """Like ``jit``. XLA takes options only for a whole program, so nested calls go without."""

    def decorate(function: F) -> F:
        nested = jax.jit(function, static_argnames=static_argnames)

        @cache
        def outermost() -> Callable:
            options = _known_options()
            return jax.jit(function, static_argnames=static_argnames, compiler_options=options)

        @wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            chosen = nested if is_traced((arguments, keywords)) else outermost()
            return chosen(*arguments, **keywords)

        return cast(F, call)

    return decorate
