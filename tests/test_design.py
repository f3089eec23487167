"""What the architecture promises."""

import ast
import json
import subprocess
import sys
from pathlib import Path

import api_index
import jax
import numpy as np
import pytest
from common import STORED, at_origin, model
from released_api import public_api

import jaxmoveout as jm
from jaxmoveout.gathers.alignment import Curve, align_curves, random_search
from jaxmoveout.gathers.finding import coarse_panel
from jaxmoveout.gathers.semblance import GatherGroup
from jaxmoveout.gathers.traces import Traces

PACKAGE = Path(jm.__file__).parent
FOLDERS = """base numerics media earth rays moveout traveltimes data parameters solver inverse
posterior search fitting uncertainty intervals gathers prestack io plot studies cli"""
ORDER = {folder: rank for rank, folder in enumerate(FOLDERS.split())}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        names = [node.module] if isinstance(node, ast.ImportFrom) else []
        names += [one.name for one in node.names] if isinstance(node, ast.Import) else []
        yield from (name.split(".")[1:2] for name in names if name.split(".")[0] == "jaxmoveout")


@pytest.mark.parametrize(
    "folder", sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py"))
)
@pytest.mark.quick
def test_imports_point_one_way(folder):
    """An empty list is the public API, which only studies and commands may use."""
    below = [[name] for name, rank in ORDER.items() if rank < ORDER[folder] and folder != "studies"]
    allowed = [[folder], ["_version"], *below, *[[]] * (folder in ("studies", "cli"))]
    for path in (PACKAGE / folder).rglob("*.py"):
        assert [one for one in imports(path) if one not in allowed] == [], path


@pytest.mark.quick
def test_every_public_name_is_in_the_reference_once():
    names = [name for name in jm.__all__ if name != "plot"] + [f"plot.{n}" for n in jm.plot.__all__]
    assert sorted(name for page in api_index.pages() for name in page.names) == sorted(names)
    assert api_index.INDEX.read_text("utf-8") == api_index.updated(), "run tools/api_index.py"


@pytest.mark.quick
@pytest.mark.parametrize("release", ["d3c1cc6", "3ae9803"])
def test_every_released_name_signature_and_flag_still_works(release):
    """Later releases may add parameters that have a default after the others."""
    released, now = json.loads((STORED / f"api-{release}.json").read_text("utf-8")), public_api()
    assert len(released) > 150
    for name, old in released.items():
        kept = [one for one in now[name] if one in old]
        added = [one for one in now[name] if one not in old]
        assert kept == old and all("=" in one for one in added), name
        positional = [one for one in now[name] if "(positional" in one]
        assert positional[: len(set(positional) & set(old))] == [
            p for p in positional if p in old
        ], name


def test_importing_changes_no_setting_and_kernels_have_their_annotated_shapes():
    script = """
import jax, jaxtyping
checked = ["jaxmoveout.numerics.tensors", "jaxmoveout.media"]
with jaxtyping.install_import_hook(checked, "beartype.beartype"):
    import jaxmoveout as jm
assert not jax.config.jax_enable_x64 and not jax.config.jax_compilation_cache_dir
model = jm.Model([jm.Layer(jm.Orthorhombic(2.0, 1.0, 0.1), jm.Plane(1.0))])
assert jax.eval_shape(lambda m: jm.zero_offset(m, [0.0, 1.0], 0.0, 1), model).w.shape == (2, 2, 2)
"""
    subprocess.run([sys.executable, "-B", "-c", script], check=True)


def lowered_for_cuda(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert "callback" not in text and "lapack" not in text
    return text


def test_the_engine_lowers_for_cuda():
    earth = model("tor_single")
    problem = jm.Problem(earth, jm.predict(earth, at_origin(1)))
    assert "while" in lowered_for_cuda(lambda m: jm.zero_offset(m, 0.0, 0.0, 1).w, earth)
    assert "while" in lowered_for_cuda(lambda m: jm.two_point(m, [0, 0], [1, 0], 1).time, earth)
    assert "while" in lowered_for_cuda(jax.vmap(problem.solve), np.tile(problem.observed, (4, 1)))


def test_gradients_and_splines_lower_for_cuda():
    bottom = jm.Spline(np.ones((5, 5)))
    earth = jm.Model([jm.Layer(jm.TI(2.0, 1.0, 0.1), bottom, kz=0.5)])
    assert "gather" in lowered_for_cuda(lambda m: jm.two_point(m, [0, 0], [1, 0], 1).time, earth)


def test_the_scan_lowers_for_cuda():
    def kernels(traces, curves, alike):
        curves = curves._replace(theta=random_search(traces, 0.03, 0.03, 16, curves))
        panels = coarse_panel(alike, np.ones(4, np.float32), 1.5, 4, 2)
        return align_curves(traces, 0.03, 0.03, False, curves), panels

    each, single = np.ones((2, 8)), np.float32
    curves = Curve(each.astype(np.int32), np.ones((2, 2, 8)), each, each, each > 0, each)
    alike = GatherGroup(
        np.ones((8, 100, 2), single), each.T.astype(single), single(each[0]), single(0)
    )
    assert "gather" in lowered_for_cuda(
        kernels, Traces(np.ones((8, 100)), 0.0, 0.004), curves, alike
    )
