"""``demo``: the main job from end to end, on files that it leaves to be edited."""

from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import jax
from typer import Option

import jaxmoveout as jm
from jaxmoveout.base.display import TextTable
from jaxmoveout.base.files import make_folder
from jaxmoveout.cli.common import as_flags
from jaxmoveout.io.text import write_text
from jaxmoveout.plot.canvas import panels
from jaxmoveout.plot.uncertainty import spectrum, spread_bars

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

INPUTS = ("model.toml", "start.toml", "cmp.csv", "picks.csv")
NOISE = "tau0=1%,p=1%,w=2%"
REALIZATIONS = 500


def demo(
    folder: Annotated[Path, Option("--output", "-o", help="Where the files go.")] = Path(
        "jaxmoveout-demo"
    ),
) -> None:
    """Feasibility, an inversion and an ensemble for a tilted orthorhombic model. Needs no files."""
    make_folder(folder)
    for name in INPUTS:
        if not (folder / name).exists():
            write_text(
                folder / name,
                (resources.files(__package__) / "demo_files" / name).read_text("utf-8"),
            )
    planned = jm.read_problem(
        folder / "model.toml", folder / "cmp.csv", noise=NOISE, keys_only=True
    )
    found = jax.device_get(jm.feasibility(planned))
    result = jm.invert(jm.read_problem(folder / "start.toml", folder / "picks.csv", noise=NOISE))
    ensemble = jm.ensemble(planned, REALIZATIONS)
    jm.write_model(folder / "fitted.toml", result)
    jm.plot.save(_figure(folder, found, result, ensemble), folder / "demo.png")
    rows = [
        (name, true, result.values.get(name), result.std.get(name), spread)
        for name, true, spread in zip(
            found.names, found.values, ensemble["std"].values, strict=True
        )
    ]
    notes = [
        f"Feasibility: rank {found.rank} of {len(found.names)}. Weakest: {found.weakest(1)[0]}",
        result._sheet().title,
        *map(as_flags, result.cautions),
        jm.summarize(ensemble).title,
        f"See {folder / 'demo.png'}. Edit the files beside it and run the demo again, or try",
        f"  jaxmoveout invert {folder / 'start.toml'} {folder / 'picks.csv'} --noise {NOISE}",
    ]
    title = "P, S1 and S2 picks over tilted orthorhombic layers (km, km/s, degrees)"
    print(TextTable(["parameter", "true", "fitted", "its std", "ensemble std"], rows, title, notes))


def _figure(
    folder: Path, found: jm.Feasibility, result: jm.Result, ensemble: "xarray.Dataset"
) -> "Figure":
    """Draw the demo's four panels: rays, NMO ellipses, singular values and errors in anisotropy.

    ``folder`` holds the true model and the picks. ``found`` is the linearized study of the planned
    survey, ``result`` the fit to the picks, and ``ensemble`` the fits to many noisy copies of the
    data.
    """
    figure, axes = panels(2, 2, (12, 8))
    picks, truth = jm.read_table(folder / "picks.csv"), jm.read_model(folder / "model.toml")
    rays = jm.zero_offset(truth, picks["x"], picks["y"], picks["reflector"], picks["mode"])
    jm.plot.section(truth, rays, azimuth=35.0, ax=axes[0, 0])
    jm.plot.ellipses(picks, result.model, ax=axes[0, 1])
    spectrum(found, axes[1, 0])
    spread_bars(ensemble, "no unit", axes[1, 1])
    axes[1, 1].legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    titles = (
        "Zero-offset rays",
        "Picked (dots) and fitted ellipses",
        "Feasibility",
        "Errors in anisotropy",
    )
    for ax, title in zip(axes.flat, titles, strict=True):
        ax.set_title(title)
    return figure
