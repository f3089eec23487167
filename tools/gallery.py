"""Renews docs/figures, and checks the numbers of docs/papers.md and the tutorial.

    python tools/gallery.py [STUDY | tutorial]...

Each study runs at full size.
"""

import re
import sys
import tempfile
import time
from pathlib import Path

from pages import ROOT, blocks, printed, run_page
from PIL import Image

from jaxmoveout.studies import STUDIES

DOCS = ROOT / "docs"
NUMBER = re.compile(r"(?<![\w.])-?\d+(?:\.\d+)?(?:e-\d+)?")
# Years, the numbers of a paper's own parts, and the targets of links are no results.
NO_RESULT = re.compile(
    r"\(\d{4}\)|\]\(.*?\)|\b(?:[Ff]igure|[Tt]able|[Ee]quation|[Mm]odel|[Ll]ayer)s?"
    r"\s+\d+(?:(?:,\s|\sand\s|\sto\s|–)\d+)*"
)


def numbers(text: str) -> set[float]:
    plain = re.sub(r"(?<=\d),(?=\d{3})", "", text).replace("−", "-")
    return set(map(float, NUMBER.findall(plain)))


def unprinted(text: str, output: str) -> list[float]:
    return sorted(numbers(NO_RESULT.sub("", text)) - numbers(output))


def keep_pictures(folder: Path, prefix: str = "") -> None:
    """With 256 colours they take a third of the space."""
    for path in folder.glob("*.png"):
        picture = Image.open(path).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
        picture.save(DOCS / "figures" / f"{prefix}{path.name}", optimize=True)


def run_study(name: str) -> str:
    with tempfile.TemporaryDirectory() as folder:
        words = ["jaxmoveout", "reproduce", name, "-o", "."]
        start = time.perf_counter()
        output = printed(words, Path(folder))
        print(f"{output}{name} took {time.perf_counter() - start:.0f} s\n", flush=True)
        keep_pictures(Path(folder))
    return output


def tutorial_faults() -> list[str]:
    page = DOCS / "tutorial.md"
    with tempfile.TemporaryDirectory() as folder:
        output = run_page(page, Path(folder))
        keep_pictures(Path(folder), "tutorial-")
    missing = unprinted("".join(blocks(page, "text")), output)
    return [f"{output}\nThe tutorial does not print {missing}"] if missing else []


def paper_faults(outputs: dict[str, str]) -> list[str]:
    """Each section names its studies, and may quote only what they print."""
    faults = []
    for section in (DOCS / "papers.md").read_text("utf-8").split("\n## ")[1:]:
        names = [name for name in STUDIES if f"`{name}`" in section]
        if set(names) <= set(outputs):
            missing = unprinted(section, "".join(outputs[name] for name in names))
            faults += [f"{section.splitlines()[0]}: no study prints {missing}"] * bool(missing)
    return faults


def main(chosen: list[str]) -> None:
    faults = tutorial_faults() if "tutorial" in chosen else []
    faults += paper_faults({name: run_study(name) for name in chosen if name != "tutorial"})
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main(sys.argv[1:] or [*STUDIES, "tutorial"])
