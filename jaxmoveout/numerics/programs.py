"""Compiled programs on disk, found without tracing.

JAX's own cache saves the compilation, but each process must still trace a function to look it up,
which takes seconds here. Only the commands use this store: it knows a function by its name, which
would not do for functions that users write. The two caches do not mix: a program that JAX's has
loaded cannot be saved again.
"""

import contextlib
import hashlib
import os
import pickle
import re
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from jaxmoveout.base.errors import InputError
from jaxmoveout.base.files import replacing

MOST_PROGRAMS = 400


class Programs:
    """``folder`` must be private, since what it holds is run."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._loaded, self._lock = folder, dict[Any, Callable](), threading.Lock()
        digest = hashlib.sha256()
        for source in sorted(Path(__file__).parents[1].rglob("*.py")):
            digest.update(source.read_bytes())
        backend = jax.devices()[0].client
        machine = backend.platform_version, jax.devices()[0].device_kind, np.show_config("dicts")
        settings = sorted(
            item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_"))
        )
        self._setting = repr((digest.hexdigest(), jax.__version__, sys.version, machine, settings))

    def call(
        self, jitted: Any, name: str, arguments: dict[str, Any], static: dict[str, Any]
    ) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        key = name, structure, tuple(map(jax.typeof, leaves)), tuple(static.items())
        if key not in self._loaded:
            with self._lock:
                if key not in self._loaded:
                    self._loaded[key] = self._fetch(
                        key, lambda: jitted.lower(**arguments, **static)
                    )
        return self._loaded[key](**arguments)

    def _fetch(self, key: tuple, lower: Callable[[], Any]) -> Callable:
        text = self._setting + re.sub(r" at 0x\w+", "", repr(key))
        path = self._folder / f"{hashlib.sha256(text.encode()).hexdigest()}.program"
        with contextlib.suppress(Exception):  # whatever is wrong with the file, compiling mends it
            stored = path.read_bytes()
            if hashlib.sha256(stored[32:]).digest() == stored[:32]:
                needs_lapack, parts = pickle.loads(stored[32:])
                if needs_lapack:  # only lowering loads it
                    jax.jit(jax.numpy.linalg.svd).lower(np.eye(2))
                return serialize_executable.deserialize_and_load(*parts)
        lowered = lower()
        program = lowered.compile()
        with contextlib.suppress(InputError, OSError, ValueError, pickle.PicklingError):
            parts = serialize_executable.serialize(program)
            self._keep(path, pickle.dumps(("@lapack" in lowered.as_text(), parts)))
        return program

    def _keep(self, path: Path, content: bytes) -> None:
        with replacing(path) as temporary:
            temporary.write_bytes(hashlib.sha256(content).digest() + content)
        by_age = sorted(self._folder.glob("*.program"), key=lambda one: one.stat().st_mtime)
        for old in by_age[:-MOST_PROGRAMS]:
            old.unlink(missing_ok=True)
