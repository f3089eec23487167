"""Renews the manual's pictures, and checks the numbers that it quotes.

    python tools/gallery.py [STUDY | PAGE | demo]...

Each study runs at full size. The picture of Marmousi2 needs gathers that are not in the repository:
`python benchmarks/marmousi.py WAVES WAVES/marmousi2.sgy --plot docs/figures/marmousi.png`.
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
# The pages that show what their examples give: the pictures to keep, and a prefix for their names.
PAGES = {
    "tutorial": ("*.png", "tutorial-"),
    "how-to/tomography": ("lens.png", ""),
    "how-to/depth-conversion": ("dome.png", ""),
}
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


def keep_pictures(folder: Path, pattern: str = "*.png", prefix: str = "") -> None:
    """With 256 colours they take a third of the space."""
    for path in folder.glob(pattern):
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


def run_demo() -> None:
    with tempfile.TemporaryDirectory() as folder:
        printed(["jaxmoveout", "demo", "-o", "."], Path(folder))
        keep_pictures(Path(folder))


def page_faults(name: str) -> list[str]:
    page = DOCS / f"{name}.md"
    with tempfile.TemporaryDirectory() as folder:
        output = run_page(page, Path(folder))
        keep_pictures(Path(folder), *PAGES[name])
    missing = unprinted("".join(blocks(page, "text")), output)
    return [f"{output}\n{page.name} does not print {missing}"] if missing else []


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
    if unknown := set(chosen) - {*STUDIES, *PAGES, "demo"}:
        sys.exit(f"{unknown.pop()!r} is none of {', '.join([*STUDIES, *PAGES, 'demo'])}")
    if "demo" in chosen:
        run_demo()
    faults = [fault for name in chosen if name in PAGES for fault in page_faults(name)]
    faults += paper_faults({name: run_study(name) for name in chosen if name in STUDIES})
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main(sys.argv[1:] or [*STUDIES, *PAGES, "demo"])
