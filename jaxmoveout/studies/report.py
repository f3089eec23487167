"""What a study hands back to be printed and saved."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy.typing as npt

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Columns: TypeAlias = dict[str, npt.ArrayLike]  # what a table can be made from


class Report(NamedTuple):
    """One table of a study, with its notes, and its figures by the names of their files."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    notes: Sequence[str] = ()
    figures: Mapping[str, "Figure"] = {}


def statistic(ensemble: "xarray.Dataset", name: str) -> dict[str, float]:
    """One variable of an ensemble, such as ``std``, as a dict by parameter."""
    return dict(
        zip(ensemble["parameter"].values.tolist(), ensemble[name].values.tolist(), strict=True)
    )


def converged(ensemble: "xarray.Dataset") -> str:
    """A phrase that says how many of an ensemble's fits converged."""
    return f"{int(ensemble['converged'].sum())} of {ensemble.sizes['realization']} converged"


def share(realizations: int, fraction: float) -> int:
    """The number of realizations for a costly study: a ``fraction`` of them, and at least two."""
    return max(round(fraction * realizations), 2)


def panels(count: int, size: tuple[float, float]) -> tuple["Figure", Sequence["Axes"]]:
    """A new figure with a row of ``count`` axes. ``size`` is the whole figure's, in inches."""
    from matplotlib import pyplot

    figure, row = pyplot.subplots(1, count, figsize=size, layout="constrained", squeeze=False)
    return figure, list(row.flat)


def axes() -> tuple["Figure", "Axes"]:
    """A new figure with one set of axes."""
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(6, 4.5), layout="constrained")
