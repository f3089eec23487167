"""Compiled programs on disk, found without tracing.

JAX's own cache must trace a function to look it up, which takes as long as a quick compilation,
and it is a setting of the whole process. This store knows a program by the names of the functions
in it and by the package's code, so it never keeps one that holds a user's code.
"""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import os
import pickle
import platform
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from types import FunctionType

import jax
import jaxlib.version
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered

from jaxmoveout.base.errors import InputError, warn
from jaxmoveout.base.files import replacing

MOST_PROGRAMS = 400  # on disk; the oldest beyond this are deleted
CPU_INFO = Path("/proc/cpuinfo")
# Of x86, ARM, POWER and RISC-V. The other lines, such as the clock rate, do not change the code.
_CPU_FIELDS = (
    "vendor_id", "cpu family", "model", "model name", "flags",
    "CPU implementer", "CPU part", "Features", "cpu", "isa",
)  # fmt: skip


class ForeignCode(Exception):
    """A program holds something that its name alone does not identify."""


def fetch(
    key: object,
    device: jax.Device,
    lower: Callable[[], Lowered],
    build: Callable[[Lowered], Compiled],
) -> Compiled:
    """Load the program stored under ``key``; or else compile it, and store it if that can be.

    ``lower()`` traces the function to the compiler's input, and ``build`` compiles that. Neither is
    called if the program is found.
    """
    path = _path(key, device)
    if path:
        with contextlib.suppress(Exception):  # whatever is wrong with the file, compiling mends it
            return _load(path, device)
    lowered = lower()
    program = build(lowered)
    # Only lowering loads LAPACK, so a stored program that calls it would crash.
    if path and "@lapack" not in lowered.as_text():
        with contextlib.suppress(
            InputError, OSError, ValueError, RuntimeError, pickle.PicklingError
        ):
            _save(path, pickle.dumps(serialize_executable.serialize(program)))
    return program


def folder() -> Path | None:
    """The folder of stored programs, made if need be, or None if storing is off or unsafe.

    Stored programs are run as they are, so only a folder that others cannot write to is used.
    """
    chosen = os.environ.get("JAXMOVEOUT_CACHE")
    # The two caches do not mix: a program that JAX's has loaded cannot be saved again.
    if chosen == "off" or jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return None
    try:
        caches = os.environ.get("XDG_CACHE_HOME")
        path = Path(chosen or Path(caches or Path.home() / ".cache") / "jaxmoveout").expanduser()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        found = path.stat()
        mine = not hasattr(os, "getuid") or found.st_uid == os.getuid()
        if mine and not (os.name == "posix" and found.st_mode & 0o022):
            return path
        cause = "others can write there"
    except (OSError, RuntimeError) as error:
        cause = str(error)
    if chosen:
        message = f"JAXMOVEOUT_CACHE={chosen} is not used, so nothing compiled is kept: {cause}"
        warn(message)
    return None


def machine(device: jax.Device) -> tuple[object, ...]:
    """The versions, hardware and flags that decide which instructions the compiler writes."""
    versions = jax.__version__, jaxlib.version.__version__, np.__version__, sys.version
    hardware = platform.machine(), _processor(), device.device_kind, device.client.platform_version
    return *versions, *hardware, os.environ.get("XLA_FLAGS")


def _processor() -> list[str]:
    """The CPU's model and instruction sets, so that machines of one kind can share a store."""
    try:
        with CPU_INFO.open() as file:
            lines = file.read(16_384).partition("\n\n")[0].splitlines()
    except OSError:
        lines = []
    described = [line for line in lines if line.partition(":")[0].strip() in _CPU_FIELDS]
    return described or _processor_off_linux()


@functools.cache
def _processor_off_linux() -> list[str]:
    """The CPU's model and instruction sets, where there is no /proc/cpuinfo to read.

    Windows names the model to Python, and macOS to `sysctl`. NumPy knows the instructions.
    """
    model = platform.processor()
    if sys.platform == "darwin":
        words = "/usr/sbin/sysctl", "-n", "machdep.cpu.brand_string"
        with contextlib.suppress(OSError):
            model += subprocess.run(words, capture_output=True, text=True).stdout
    return [model, str(np.show_config("dicts").get("SIMD Extensions"))]


def without_docstrings(source: bytes) -> bytes:
    """Python source without its docstrings and blank lines.

    It cuts at triple quotes, since parsing all the source would delay every first answer.
    """
    code = b"".join(source.split(b'"' * 3)[::2])
    return b"\n".join(line for line in code.splitlines() if line.strip())


def _source_digest() -> str | None:
    """A hash of all the package's code but its docstrings, or None if that cannot be read."""
    try:
        sources = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
    except OSError:
        return None
    code = b"\n".join(map(without_docstrings, sources))
    return hashlib.sha256(code).hexdigest() if sources else None


# Taken at import: the files may be upgraded later, under a process that still runs the old code.
_SOURCE = _source_digest()


def _path(key: object, device: jax.Device) -> Path | None:
    """The file for a program's key on this machine, or None if the program cannot be stored."""
    try:
        text = repr((_spelled_out(key), _SOURCE, machine(device)))
    except ForeignCode:
        return None
    place = folder() if _SOURCE else None
    return place and place / f"{hashlib.sha256(text.encode()).hexdigest()}.program"


def _spelled_out(key: object) -> object:
    """The key as nested lists of strings that mean the same in every process.

    It raises `ForeignCode` if the key holds anything but plain values and the package's own
    named classes and functions.
    """
    if key is None or isinstance(key, str | int | float | enum.Enum | jax.core.ShapedArray):
        return repr(key)
    if isinstance(key, jax.tree_util.PyTreeDef):
        return [_spelled_out(key.node_data()), *map(_spelled_out, key.children())]
    if isinstance(key, tuple | list):
        return [_spelled_out(part) for part in key]
    if isinstance(key, type | FunctionType):
        ours = str(key.__module__).partition(".")[0] in ("jaxmoveout", "builtins")
        if ours and "<" not in key.__qualname__:
            return f"{key.__module__}.{key.__qualname__}"
    elif dataclasses.is_dataclass(key):
        fields = [getattr(key, field.name) for field in dataclasses.fields(key)]
        return _spelled_out([type(key), *fields])
    raise ForeignCode


def _load(path: Path, device: jax.Device) -> Compiled:
    """Load a program from its file, whose first 32 bytes are a checksum of the rest."""
    stored = path.read_bytes()
    if hashlib.sha256(stored[32:]).digest() != stored[:32]:
        raise ValueError("the file is damaged")
    program, inputs, outputs = pickle.loads(stored[32:])
    return serialize_executable.deserialize_and_load(
        program, inputs, outputs, backend=device.client, execution_devices=[device]
    )


def _save(path: Path, content: bytes) -> None:
    """Write a program's file with its checksum, and delete the oldest beyond `MOST_PROGRAMS`."""
    with replacing(path) as temporary:
        temporary.write_bytes(hashlib.sha256(content).digest() + content)
    by_age = sorted(path.parent.glob("*.program"), key=lambda file: file.stat().st_mtime)
    for old in by_age[:-MOST_PROGRAMS]:
        old.unlink(missing_ok=True)
