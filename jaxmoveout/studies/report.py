"""What a study hands back to be printed and saved."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple


class Report(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    notes: Sequence[str] = ()
    figures: Mapping[str, Any] = {}


def statistic(ensemble: Any, name: str) -> dict[str, float]:
    return dict(
        zip(ensemble["parameter"].values.tolist(), ensemble[name].values.tolist(), strict=True)
    )


def converged(ensemble: Any) -> str:
    return f"{int(ensemble['converged'].sum())} of {ensemble.sizes['realization']} converged"


def axes(columns: int = 1) -> tuple[Any, Any]:
    from matplotlib import pyplot

    return pyplot.subplots(1, columns, figsize=(1 + 5 * columns, 4.5), layout="constrained")
