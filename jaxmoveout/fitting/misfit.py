"""Whether a model explains its data, and what follows for the errors if it does not."""

import numpy as np

from jaxmoveout.base.table import Table
from jaxmoveout.data.datasets import Dataset
from jaxmoveout.inverse.setup import Setup
from jaxmoveout.inverse.survey import midpoints
from jaxmoveout.solver.objective import Misfit
from jaxmoveout.solver.stopping import likely_chi2

UNLIKELY = 4.0  # standard deviations


def judge_misfit(setup: Setup, misfit: Misfit, freedom: int) -> tuple[float, list[str], list[str]]:
    """The factor on the errors; the cautions on a poor fit; and those on coherent residuals.

    The factor is √(χ²/freedom) where χ² is far above its expected range. Thousands of slack priors
    would hide a misfit, so the measured data are judged alone too.
    """
    measured = setup.objective.robust & np.ravel(misfit.noise.used)
    name = "χ²" if setup.objective.loss == "squares" else "The cost"
    tests = [(misfit.cost[0], freedom), (misfit.terms[0, measured].sum(), measured.sum())]
    failed = [(cost, max(dof, 1)) for cost, dof in tests if cost > likely_chi2(max(dof, 1))][:1]
    scale = float(np.sqrt(np.divide(*failed[0]))) if failed else 1.0
    poor = [
        f"{name} = {cost:.4g} is too large for the data's standard deviations: the model does not "
        f"explain the data. The errors are scaled by √({cost:.4g}/{dof}) = {scale:.3g}."
        for cost, dof in failed
    ]
    if not poor and np.abs(misfit.amplitudes).max(initial=0) > UNLIKELY:
        poor.append(
            "The residuals follow a trend that is too large for the times' shared error: the model "
            "does not explain the moveout, and its errors are understated."
        )
    errors = setup.system.split(np.where(measured, misfit.errors[0], np.nan))
    places = [one for pair in zip(setup.datasets, errors, strict=False) for one in _coherent(*pair)]
    coherent = [
        f"The residuals are coherent along the survey, in {len(places)} event(s) or column(s), and "
        f"most in {where}. The model lacks some structure there, and no error bar covers that."
        for _, where in sorted(places)[-1:]
    ]
    return scale, poor, coherent


def _coherent(
    dataset: Dataset, errors: np.ndarray, neighbours: int = 6, least: float = 0.5
) -> list[tuple[float, str]]:
    """The events whose errors z are correlated with the mean z̄ of their nearest ``neighbours``:

        I = Σ z·z̄ / Σ z²    (Moran, 1950)

    For n independent errors I is 0, with a variance under 2/(n·neighbours). An event is listed,
    with its coherent rms √mean(z·z̄) and its place, if I is unlikely and that rms is over ``least``.
    """
    kind, found = dataset.kind, list[tuple[float, str]]()
    fewest = 2 * UNLIKELY**2 / neighbours + 2 * neighbours  # fewer rows could hardly show it
    if not kind or not kind.positions:
        return found
    columns = dict(zip(dataset.columns, errors.reshape(len(dataset.columns), -1), strict=True))
    for labels, event in Table(dataset.keys, **columns).groups(*kind.labels):
        for column in [name for name in columns if np.isfinite(event[name]).sum() > fewest]:
            from scipy.spatial import KDTree

            rows = event.select(np.isfinite(event[column]))
            keys = np.array([rows[name] for name in (*kind.positions, *kind.depths)], float).T
            nearest, z = KDTree(keys).query(keys, neighbours + 1)[1], rows[column]
            others = nearest != np.arange(len(z))[:, None]
            products = z * (z[nearest] * others).sum(1) / others.sum(1)
            by_chance = UNLIKELY * np.sqrt(2 / (len(z) * neighbours)) * np.mean(z**2)
            if products.mean() > max(by_chance, least**2):
                what = ", ".join(f"{n} {one}" for n, one in zip(kind.labels, labels, strict=True))
                rms, where = np.sqrt(products.mean()), _extent(midpoints(rows), products)
                found.append(
                    (rms, f"{column} of {event.source} ({what}), at {rms:.2g} sigma; {where}")
                )
    return found


def _extent(points: np.ndarray, products: np.ndarray) -> str:
    """Where the middle half of the positive products lies, and the largest, for points (2, n)."""
    weights, spans = np.maximum(products, 0), []
    for axis, along in zip("xy", points, strict=True):
        order = np.argsort(along)
        low, high = np.interp([0.25, 0.75], weights[order].cumsum() / weights.sum(), along[order])
        spans += [f"{axis} = {low:.2f} to {high:.2f} km"] * bool(np.ptp(along) > 1e-3)
    x, y = np.round(points[:, products.argmax()], 2) + 0.0
    half = f"half of that lies at {' and '.join(spans)}, and " if spans else ""
    return f"{half}it is worst at x = {x:.2f}, y = {y:.2f} km"
