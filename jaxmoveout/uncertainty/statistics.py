"""An ensemble as a labelled dataset, and its summary."""

import warnings
from typing import TYPE_CHECKING

import numpy as np

from jaxmoveout._version import __version__
from jaxmoveout.base.display import TextTable
from jaxmoveout.inverse.setup import Setup
from jaxmoveout.parameters.naming import role_of
from jaxmoveout.parameters.summary import summary_rows
from jaxmoveout.solver.fitter import Fits
from jaxmoveout.solver.stopping import Outcome
from jaxmoveout.uncertainty.realizations import Job

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1
_LONG_NAMES = dict(
    value="fitted value, in parameter_units", true="true value, in parameter_units",
    start="starting value, in parameter_units", mean="mean of the fits, in parameter_units",
    std="standard deviation of the fits, in parameter_units",
    linear_std="linearized standard deviation, in parameter_units",
    model="every number of the true model, in number_units",
    data="data without noise, in km and s", sigma="standard deviation of the data, in km and s",
    chi2="chi-square of the fit", status="how the fit ended", steps="steps that the fit took",
    converged="whether the fit converged",
)  # fmt: skip
OUTLIER = 6.0  # linearized standard deviations from the truth
BIASED = "The means and spreads may be biased, since the fits that fail are often the farthest out."


def ensemble_dataset(
    setup: Setup, job: Job, fits: Fits, linear_std: np.ndarray
) -> "xarray.Dataset":
    """Gather an ensemble's fits, statistics and inputs into the dataset that `ensemble` returns."""
    import xarray

    converged, truth = fits.outcome == Outcome.CONVERGED, job.truth
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # too few converged for a spread
        mean = fits.x.mean(0, where=converged[:, None])
        std = fits.x.std(0, ddof=1, where=converged[:, None])
    meanings = {
        "flag_values": list(map(int, Outcome)),
        "flag_meanings": " ".join(o.label for o in Outcome),
    }
    variables: dict[str, tuple] = {
        "value": (("realization", "parameter"), fits.x),
        "chi2": ("realization", fits.cost),
        "status": ("realization", fits.outcome, meanings),
        "converged": ("realization", converged),
        "steps": ("realization", fits.steps),
        "true": ("parameter", truth.start_values),
        "start": ("parameter", job.top_down.fitter.system.parameters.start_values),
        "mean": ("parameter", mean),
        "std": ("parameter", np.where(np.isinf(linear_std), np.inf, std)),
        "linear_std": ("parameter", linear_std),
        "model": ("number", truth.numbers),
        "data": ("datum", np.where(setup.objective.noise.used, job.clean, np.nan)),
        "sigma": ("datum", setup.sigma),
    }
    for n, dataset in enumerate(setup.datasets, 1):
        variables |= {
            f"table{n}_{name}": (f"table{n}_row", column) for name, column in dataset.keys.items()
        }
    for name, meaning in _LONG_NAMES.items():
        dimensions, values, *more = variables[name]
        variables[name] = dimensions, values, dict(*more, long_name=meaning)
    labels: dict = {"parameter": list(truth.names), "number": list(truth.layout.names)}
    for axis, names in list(labels.items()):
        units = [role_of(name).unit if truth.layout.is_earth else "" for name in names]
        labels[f"{axis}_units"] = axis, units, {"long_name": f"unit of each {axis}"}
    attributes = {"format_version": FORMAT_VERSION, "jaxmoveout": __version__, "seed": job.seed}
    attributes["Conventions"] = "CF-1.8"
    return xarray.Dataset(
        variables,
        {"realization": np.arange(len(converged)), **labels},
        attributes
        | {
            "noise": "a function of the user's" if job.draw else setup.noise.text,
            "loss": setup.objective.loss,
        },
    )


def failures(dataset: "xarray.Dataset") -> dict[str, int]:
    """How many fits did not converge, by the label of their outcome."""
    counts = np.bincount(dataset["status"].values, minlength=len(Outcome))
    return {
        outcome.label: int(counts[outcome]) for outcome in Outcome if outcome and counts[outcome]
    }


def cautions(dataset: "xarray.Dataset") -> list[str]:
    """Notes on the fits that failed, and on those that ended far from the truth.

    A converged fit is far if a parameter lies more than `OUTLIER` linearized standard deviations
    from its true value, and that parameter's scatter exceeds 1.3 times its linearized error.
    """
    failed = failures(dataset)
    notes = [f"{n} failed ({why}), and are not in these figures." for why, n in failed.items()]
    notes += [BIASED] * bool(failed)
    true, linear = dataset["true"].values, dataset["linear_std"].values
    far = np.abs(dataset["value"].values - true) > OUTLIER * linear
    far &= dataset["converged"].values.astype(bool)[:, None]
    far &= dataset["std"].values > 1.3 * linear
    if count := far.any(1).sum():
        name = dataset["parameter"].values[far.sum(0).argmax()]
        notes.append(
            f"{count} fit(s) end more than {OUTLIER:g} linearized sigma from the truth, most often "
            f"in {name}. The data allow another minimum or a long tail, so look at the values."
        )
    return notes


def summarize(dataset: "xarray.Dataset") -> TextTable:
    """An ensemble's table of true values, means and spreads, for printing.

    A `mean` far from `true` shows a bias, and a `std` far from `linear_std` shows that the problem
    is not linear over its errors. Notes under the table count the fits that failed, and those that
    ended far from the truth.

    Args:
        dataset: What `ensemble` or `read_ensemble` returns.

    Returns:
        A summary that prints as text, and shows as a table in a notebook.
    """
    names = ("true", "mean", "std", "linear_std")
    converged, total = int(dataset["converged"].values.sum()), dataset.sizes["realization"]
    rows = summary_rows(dataset["parameter"].values.tolist(), *(dataset[n].values for n in names))
    return TextTable(
        ["parameter", *names],
        rows,
        f"Ensemble: {converged} of {total} converged",
        cautions(dataset),
    )
