"""Whether a table's residuals are coherent along the survey, and where."""

from typing import NamedTuple

import numpy as np

from jaxmoveout.base.table import Table
from jaxmoveout.data.datasets import Dataset


class Pattern(NamedTuple):
    """A coherent pattern in the residuals of one column of one event."""

    rms: float  # of the coherent part of the residuals, in standard deviations
    words: str  # which column and event, and where


class Coherence(NamedTuple):
    """Compares each residual z of an event with the mean z̄ of its nearest neighbours:

        I = Σ z·z̄ / Σ z²    (Moran, 1950)

    For n independent residuals I is 0, with a variance under 2/(n·neighbours).

    Attributes:
        neighbours: How many rows make z̄: the nearest in all positions, such as source and receiver.
        unlikely: A pattern needs an I of this many of its standard deviations.
        least: It also needs this coherent rms √mean(z·z̄), in the data's standard deviations.
        fewest: An event with fewer rows is not tested, since it could hardly show a pattern.
    """

    neighbours: int = 6
    unlikely: float = 4.0
    least: float = 0.5
    fewest: int = 18

    def patterns(self, dataset: Dataset, residuals: np.ndarray) -> list[Pattern]:
        """The coherent patterns in a table's residuals, at most one for each event and column.

        An event is the rows with the same labels, such as reflector and mode. It has a pattern if
        the mean of z·z̄ passes both the thresholds ``unlikely`` and ``least``. ``residuals`` are
        decorrelated and in standard deviations, in the order of ``dataset.observed.ravel()``. They
        are NaN where there is no datum or no ray.
        """
        kind, found = dataset.kind, list[Pattern]()
        if not kind or not kind.positions:
            return found
        columns = dict(zip(dataset.columns, residuals.reshape(dataset.observed.shape), strict=True))
        for labels, event in Table(dataset.keys, **columns).groups(*kind.labels):
            what = ", ".join(f"{n} {label}" for n, label in zip(kind.labels, labels, strict=True))
            testable = [name for name in columns if np.isfinite(event[name]).sum() >= self.fewest]
            for column in testable:
                rows = event.select(np.isfinite(event[column]))
                keys = np.array([rows[name] for name in (*kind.positions, *kind.depths)], float)
                products, z = self._products(keys.T, rows[column]), rows[column]
                by_chance = self.unlikely * np.sqrt(2 / (len(z) * self.neighbours)) * np.mean(z**2)
                if products.mean() > max(by_chance, self.least**2):
                    midpoints = keys[: len(kind.positions)].reshape(-1, 2, len(z)).mean(0)
                    rms, where = float(np.sqrt(products.mean())), _extent(midpoints, products)
                    words = f"for {what} in {event.source}, where {column} has a pattern of"
                    found.append(Pattern(rms, f"{words} {rms:.2g} sigma; {where}"))
        return found

    def _products(self, places: np.ndarray, z: np.ndarray) -> np.ndarray:
        """z·z̄ for each residual ``z`` (rows,), where z̄ is the mean of its nearest neighbours.

        ``places`` (rows, coordinates) are the rows' positions in km. A row is not its own
        neighbour.
        """
        from scipy.spatial import KDTree

        nearest = KDTree(places).query(places, self.neighbours + 1)[1]
        others = nearest != np.arange(len(z))[:, None]
        return z * (z[nearest] * others).sum(1) / others.sum(1)


def _extent(points: np.ndarray, products: np.ndarray) -> str:
    """Say in words where a pattern of residuals lies.

    ``points`` (2, n) are the rows' x and y in km, and ``products`` (n,) each residual times the
    mean of its neighbours. The text gives the ranges of x and y between the quartiles, with the
    positive products as weights, and the position of the largest product.
    """
    weights, spans = np.maximum(products, 0), []
    for axis, along in zip("xy", points, strict=True):
        order = np.argsort(along)
        low, high = np.interp([0.25, 0.75], weights[order].cumsum() / weights.sum(), along[order])
        spans += [f"{axis} = {low:.2f} to {high:.2f} km"] * bool(np.ptp(along) > 1e-3)
    x, y = np.round(points[:, products.argmax()], 2) + 0.0
    half = f"half of it lies at {' and '.join(spans)}, and " if spans else ""
    return f"{half}it is worst at x = {x:.2f}, y = {y:.2f} km"
