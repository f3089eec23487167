"""``jit`` with the XLA settings that suit long chains of small array operations."""

import inspect
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar

import jax

from jaxmoveout.numerics.programs import Programs

R = TypeVar("R")

# On CPU, library fusions cost more to call than these small reductions take, and the MLIR emitters
# double the compile time. Other backends ignore these settings.
PREFERRED_OPTIONS = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
}

_programs: Programs | None = None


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


def keep_programs(folder: Path) -> None:
    """From now on, keep compiled programs in a private folder for later processes."""
    global _programs
    if jax.default_backend() == "cpu" and jax.device_count() == 1:
        _programs = Programs(folder)
    else:
        jax.config.update("jax_compilation_cache_dir", str(folder))


def compiled(
    *static_argnames: str, tuned: bool = True
) -> Callable[[Callable[..., R]], Callable[..., R]]:
    """Like ``jit``. XLA takes options only for a whole program, so nested calls go without."""

    def decorate(function: Callable[..., R]) -> Callable[..., R]:
        signature = inspect.signature(function)
        nested = jax.jit(function, static_argnames=static_argnames)

        @cache
        def outermost() -> Callable:
            options = _known_options() if tuned else {}
            return jax.jit(function, static_argnames=static_argnames, compiler_options=options)

        @wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            if is_traced((arguments, keywords)):
                return nested(*arguments, **keywords)
            if _programs is None:
                return outermost()(*arguments, **keywords)
            given = signature.bind(*arguments, **keywords).arguments
            static = {name: given.pop(name) for name in static_argnames if name in given}
            return _programs.call(
                outermost(), f"{function.__module__}.{function.__name__}", given, static
            )

        return call

    return decorate
