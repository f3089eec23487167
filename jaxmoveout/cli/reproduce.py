"""``reproduce``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import jaxmoveout as jm
from jaxmoveout.base.display import TextTable
from jaxmoveout.base.errors import suggestion
from jaxmoveout.base.files import make_folder
from jaxmoveout.studies import STUDIES


def reproduce(
    study: Annotated[str | None, Argument(help="Leave it out for the list.")] = None,
    folder: Annotated[Path, Option("--output", "-o", help="Where the figures go.")] = Path(
        "jaxmoveout-figures"
    ),
    realizations: Annotated[
        int, Option("--realizations", "-n", min=2, help="In each ensemble.")
    ] = 200,
) -> None:
    """Run a study from one of the five papers, and print its numbers beside ours."""
    if study is None:
        print(
            TextTable(
                ["study", "what it reproduces"],
                [(n, run.__doc__) for n, run in STUDIES.items()],
                left=True,
            )
        )
        return
    if study not in STUDIES:
        raise jm.InputError(f"unknown study {study!r}; {suggestion(study, STUDIES)}")
    make_folder(folder)
    for report in STUDIES[study](realizations):
        paths = [folder / f"{name}.png" for name in report.figures]
        for path, figure in zip(paths, report.figures.values(), strict=True):
            jm.plot.save(figure, path)
        notes = [*report.notes, *(f"Figure: {path}" for path in paths)]
        print(TextTable(report.header, report.rows, report.title, notes), end="\n\n", flush=True)
