"""The notebooks and the manual's examples. They are slow, so `make notebooks` runs them apart."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXMOVEOUT_QUICK", "1")
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, 4)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=900)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if re.search("```(sh|python|toml)\n", p.read_text("utf-8"))],
    ids=lambda page: page.stem,
)
def test_page(page, tmp_path):
    """Blocks marked sh, python and toml run in a folder that holds the demo's files."""
    files = ROOT / "jaxmoveout" / "cli" / "demo_files"
    shutil.copytree(files, tmp_path, dirs_exist_ok=True)
    shutil.copytree(files, tmp_path / "jaxmoveout-demo")
    script = ["import jaxmoveout as jm", *blocks(page, "python")]
    for index, text in enumerate(blocks(page, "toml")):
        (tmp_path / f"example{index}.toml").write_text(text, "utf-8")
        script.append(f"jm.read_constraints('example{index}.toml')")
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for words in (
        ["bash", "-ec", "\n".join(blocks(page, "sh"))],
        [sys.executable, "-c", "\n".join(script)],
    ):
        subprocess.run(words, cwd=tmp_path, env=env, check=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
