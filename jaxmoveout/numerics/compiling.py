"""``jit`` with a choice of effort, and with programs that outlast the process."""

import inspect
import threading
from collections.abc import Callable, Hashable, Sequence
from functools import cache, partial, update_wrapper, wraps
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import numpy as np
from jax.stages import Compiled, Lowered

from jaxmoveout.numerics.arrays import PyTree, is_traced
from jaxmoveout.numerics.devices import current_device
from jaxmoveout.numerics.fusion import add_barriers
from jaxmoveout.numerics.store import fetch

P = ParamSpec("P")
R = TypeVar("R")
Options = dict[str, Any]  # text, flags and numbers; JAX's own annotation leaves numbers out

# On CPU, library fusions cost more to call than these small reductions take, and the MLIR emitters
# double the compile time. JAX 0.12 has no other emitters, and no option to turn them off.
TUNED: Options = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
    # The first pass would remove barriers before fusion. The second, like the default scheduler,
    # spreads one batch over threads, which costs more than it gains: chunks use the cores instead.
    "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
QUICK: Options = TUNED | {"xla_backend_optimization_level": 0}


class Program(Generic[P, R]):
    """A function that is compiled once for each shape of its arguments.

    Within a JAX transformation it is a plain ``jit``, since XLA takes options only for a whole
    program.
    """

    def __init__(self, function: Callable[P, R], static: tuple[str, ...], options: Options) -> None:
        update_wrapper(self, function)
        self._function, self._static, self._options = function, static, options
        self._signature = inspect.signature(function)
        self._jitted = jax.jit(function, static_argnames=static)
        self._loaded: dict[Hashable, Compiled] = {}
        self._lock = threading.Lock()

    def __call__(self, *arguments: P.args, **keywords: P.kwargs) -> R:
        return self.for_job(long=True)(*arguments, **keywords)

    def for_job(self, long: bool) -> Callable[P, R]:
        """The function, optimized for a ``long`` job and unoptimized for a short one.

        Unoptimized, it compiles in a quarter of the time and runs about ten times slower.
        """
        return partial(self._run, self._options if long else QUICK)

    def fixed(self, long: bool, *arguments: P.args, **keywords: P.kwargs) -> Callable[..., R]:
        """The program for arguments of these shapes, to be called many times with no look-up.

        It is optimized for a ``long`` job, as in `for_job`. It takes all arguments but the static
        ones, by name.
        """
        program, _ = self._find(self._options if long else QUICK, arguments, keywords)
        return program

    def _run(self, options: Options, /, *arguments: PyTree, **keywords: PyTree) -> R:
        program, given = self._find(options, arguments, keywords)
        return program(**given)

    def _find(
        self, options: Options, arguments: tuple, keywords: dict
    ) -> tuple[Callable[..., R], dict[str, PyTree]]:
        """The program for these arguments, and the non-static arguments to call it with.

        It comes from memory, from the store on disk, or from compiling, in that order. The
        compiler's ``options`` apply only on a CPU. Within a JAX transformation, while debugging, or
        for arguments on another device, it is a plain ``jit``.
        """
        given = self._signature.bind(*arguments, **keywords).arguments
        static = {name: given.pop(name) for name in self._static if name in given}
        leaves, structure = jax.tree.flatten(given)
        device = current_device()
        if is_traced(leaves) or _needs_jit(leaves, device):
            return partial(self._jitted, **static), given
        options = options if device.platform == "cpu" else {}
        shapes = tuple(map(jax.typeof, leaves))
        key = structure, shapes, tuple(static.items()), tuple(options.items()), _settings(device)
        if key not in self._loaded:
            with self._lock:
                if key not in self._loaded:
                    lower = partial(self._jitted.lower, **given, **static)
                    build = partial(_compile, options=options)
                    self._loaded[key] = fetch((self._function, key), device, lower, build)
        return self._loaded[key], given


def compiled(*static: str, tuned: bool = True) -> Callable[[Callable[P, R]], Program[P, R]]:
    """A decorator that makes a function a `Program`.

    ``static`` names the arguments that are compiled in. Unless ``tuned``, XLA keeps its default
    options.
    """
    return lambda function: Program(function, static, TUNED if tuned else {})


def compile_once(function: Callable[..., R], *arguments: PyTree) -> Callable[..., R]:
    """Compile a function for arguments of these shapes. It is not stored, as it holds user code."""
    options = TUNED if current_device().platform == "cpu" else {}
    return _compile(jax.jit(function).lower(*arguments), options)


def jit(function: Callable[P, R], static_argnames: str | Sequence[str] = ()) -> Callable[P, R]:
    """`jax.jit` with the compiler's settings that the package's own programs get.

    On a CPU, a function that traces rays then runs about three times as fast, and compiles sooner.
    On other devices it is `jax.jit`. The settings belong to a whole program, so make this the
    outermost transformation, as in `jm.jit(jax.grad(loss))`. Within another, it is `jax.jit` too.

    Args:
        function: A pure function of arrays and pytrees.
        static_argnames: The arguments that are part of the program, as for `jax.jit`.

    Returns:
        The same function, which is compiled once for each shape of its arguments.

    Examples:
        >>> import jax
        >>> def tau0(vp0):
        ...     model = jm.Model([jm.Layer(jm.Isotropic(vp0, 1.0), jm.Plane(1.0))])
        ...     return jm.zero_offset(model, 0.0, 0.0, reflector=1).tau0
        >>> float(jm.jit(jax.grad(tau0))(2.0))
        -0.25
    """
    names = (static_argnames,) if isinstance(static_argnames, str) else tuple(static_argnames)
    signature = inspect.signature(function) if names else None

    def with_keywords(arguments: tuple, keywords: dict, static: tuple) -> R:
        if signature is None:
            return function(*arguments, **keywords)
        given = signature.bind_partial()
        given.arguments.update(keywords | dict(static))
        return function(*given.args, **given.kwargs)

    program = Program(with_keywords, ("static",), TUNED)

    @wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> R:
        if signature is None:
            return program(arguments, keywords, ())
        given = signature.bind(*arguments, **keywords).arguments
        static = tuple((name, given.pop(name)) for name in names if name in given)
        return program((), dict(given), static)

    return call


def host_or_traced(*static: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """A decorator for code that takes NumPy or JAX arrays: it runs as it is on concrete values, and
    under ``jit`` on tracers, with the arguments named in ``static`` compiled in.
    """

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        jitted = jax.jit(function, static_argnames=static)

        @wraps(function)
        def call(*arguments: P.args, **keywords: P.kwargs) -> R:
            if is_traced((arguments, keywords)):
                return jitted(*arguments, **keywords)
            with np.errstate(all="ignore"):  # as in JAX, a wild trial gives NaN and no warning
                return function(*arguments, **keywords)

        return call

    return decorate


def _needs_jit(leaves: list[PyTree], device: jax.Device) -> bool:
    """Whether the user is debugging, or has placed an argument on other devices."""
    if jax.config.jax_disable_jit or jax.config.jax_debug_nans:  # type: ignore[attr-defined]
        return True
    return any(isinstance(leaf, jax.Array) and leaf.devices() != {device} for leaf in leaves)


def _settings(device: jax.Device) -> tuple[object, ...]:
    """The device and the JAX settings that a compiled program depends on, as part of its key."""
    names = "jax_enable_x64", "jax_default_matmul_precision"
    return device.platform, device.id, *(getattr(jax.config, name) for name in names)


def _compile(lowered: Lowered, options: Options) -> Compiled:
    """Compile a lowered program, leaving out any options that this version of XLA refuses.

    With the tuned options, barriers against recomputing are added first.
    """
    if "xla_disable_hlo_passes" in options and (module := lowered.compiler_ir("stablehlo")):
        add_barriers(module)
    try:
        return lowered.compile(options)
    except (jax.errors.JaxRuntimeError, ValueError):
        return lowered.compile({name: v for name, v in options.items() if _is_known(name, v)})


@cache
def _is_known(option: str, value: str | bool | int) -> bool:
    """Whether this version of XLA accepts a compiler option."""
    alone: Options = {option: value}
    try:
        jax.jit(lambda: None).lower().compile(alone)
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True
