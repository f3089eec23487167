"""Compiled programs on disk."""

import ast
import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path
from types import FunctionType

import jax
import jaxlib.version
import numpy as np
import pytest
from common import REFERENCE
from numpy.testing import assert_allclose

import jaxmoveout as jm
from jaxmoveout.numerics import store
from jaxmoveout.numerics.tensors import safe_sqrt

AMD = "processor : 0\nmodel name : AMD EPYC\ncpu MHz : 2600\nflags : avx2 sse4a\n\nprocessor : 1\n"
SCRIPT = f"""
import jax, jaxmoveout as jm
jax.config.update("jax_enable_x64", True)
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
problem = jm.read_problem(r"{REFERENCE}/tor_single.toml", r"{REFERENCE}/tor_single.picks.csv")
print(jm.invert(problem).std)
print(any("compile" in name for name in events))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXMOVEOUT_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(store, "CPU_INFO", tmp_path / "cpuinfo")
    store.CPU_INFO.write_text(AMD)
    return tmp_path / "cache"


def is_compiled(key=safe_sqrt):
    """Whether fetching a program for square roots has to trace it."""
    squares, lowered = np.array([4.0, 9.0]), []

    def lower():
        lowered.append(jax.jit(safe_sqrt).lower(squares))
        return lowered[0]

    program = store.fetch(key, jax.devices()[0], lower, lambda one: one.compile())
    assert_allclose(program(squares), [2, 3])
    return bool(lowered)


@pytest.mark.quick
def test_another_processor_or_jaxlib_gets_its_own_program(folder, monkeypatch):
    assert [is_compiled(), is_compiled()] == [True, False]
    store.CPU_INFO.write_text(AMD.replace("2600", "3100"))
    assert not is_compiled()
    for old, new in ("AMD EPYC", "Intel Xeon"), (" sse4a", ""):
        store.CPU_INFO.write_text(AMD.replace(old, new))
        assert is_compiled()
    store.CPU_INFO.write_text(AMD)
    assert not is_compiled()
    monkeypatch.setattr(jaxlib.version, "__version__", "99.0")
    assert is_compiled()


@pytest.mark.quick
def test_off_linux_the_processor_counts_and_the_host_name_does_not(folder, monkeypatch):
    store.CPU_INFO.unlink()
    found = []
    for host, processor in ("one", "AMD64"), ("two", "AMD64"), ("two", "Intel64"):
        monkeypatch.setattr(platform, "node", lambda host=host: host)
        monkeypatch.setattr(platform, "processor", lambda processor=processor: processor)
        store._processor_off_linux.cache_clear()
        found.append(is_compiled())
    store._processor_off_linux.cache_clear()
    assert found == [True, False, True]


def test_the_key_holds_all_of_the_code_and_no_docstring():
    """Code that the key left out could change, and a stale program would still be run."""
    assert store.without_docstrings(b'def f():\n    """Old."""\n    f()\n') == b"def f():\n    f()"
    for path in Path(jm.__file__).parent.rglob("*.py"):
        source, docstrings = path.read_bytes(), set()
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Expr) and isinstance(getattr(node.value, "value", None), str):
                docstrings |= {*range(node.lineno, node.end_lineno + 1)}
        lines = enumerate(source.splitlines(), 1)
        code = [line for number, line in lines if number not in docstrings and line.strip()]
        assert store.without_docstrings(source).splitlines() == code, path


@pytest.mark.quick
def test_a_damaged_program_is_compiled_again(folder):
    is_compiled()
    (path,) = folder.iterdir()
    path.write_bytes(path.read_bytes()[:-9])
    assert [is_compiled(), is_compiled()] == [True, False]


@pytest.mark.quick
def test_a_users_function_is_never_stored(folder):
    assert is_compiled((safe_sqrt, is_compiled)) and is_compiled((safe_sqrt, is_compiled))
    nameless = FunctionType(is_compiled.__code__, {})
    assert nameless.__module__ is None and is_compiled(nameless)
    assert not list(folder.glob("*"))


@pytest.mark.quick
def test_a_folder_that_others_can_write_to_is_not_used(folder, monkeypatch):
    is_compiled()
    assert folder.stat().st_mode & 0o077 == 0
    folder.chmod(0o777)
    with pytest.warns(jm.InputWarning, match="others can write"):
        assert is_compiled()
    monkeypatch.setenv("JAXMOVEOUT_CACHE", "off")
    assert store.folder() is None


@pytest.mark.slow
def test_python_compiles_nothing_after_a_restart(tmp_path):
    env = {name: value for name, value in os.environ.items() if name != "JAXMOVEOUT_CACHE"}
    env["XDG_CACHE_HOME"] = str(tmp_path)
    first, second = (
        subprocess.check_output([sys.executable, "-c", SCRIPT], env=env, text=True).splitlines()
        for _ in range(2)
    )
    assert first[0] == second[0] and (first[1], second[1]) == ("True", "False")
    assert list((tmp_path / "jaxmoveout").glob("*.program"))


def test_old_code_is_not_stored_under_the_name_of_an_upgrade(tmp_path):
    shutil.copytree(Path(jm.__file__).parent, tmp_path / "jaxmoveout")
    upgrade = """
import pathlib, jaxmoveout as jm
path = pathlib.Path("jaxmoveout/media/waves.py")
path.write_text(path.read_text().replace("mode, normal)[0], ", "mode, normal)[0] + 100, "))
"""
    speed = "import jaxmoveout as jm; print(jm.phase_velocity(jm.Isotropic(1.0, 0.5), [0, 0, 1]))"
    found = [
        float(subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path))
        for script in (upgrade + speed, speed)
    ]
    assert found == [1, 101]
