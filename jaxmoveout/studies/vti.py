"""Grechka, Pech and Tsvankin (2002): P-wave stacking-velocity tomography in VTI media.

The paper gives no vs0, so it is held at vp0/2. The curved interfaces and the fault are ours.
"""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import numpy.typing as npt

import jaxmoveout as jm
from jaxmoveout.studies.report import Columns, Report, axes, converged, statistic

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

HOLD_VS0 = jm.Constraints(fixed=["*.vs0"])
TWO_EVENTS: Columns = dict(x=0.0, y=0.0, reflector=[1, 2], mode="P")


def _model(media: list[tuple], bottoms: Sequence[jm.Plane | jm.Polynomial]) -> jm.Model:
    pairs = zip(media, bottoms, strict=True)
    return jm.Model(
        [jm.Layer(jm.TI(vp0, vp0 / 2, *ratios), bottom) for (vp0, *ratios), bottom in pairs]
    )


def _figure_3(dip: float, azimuth: float) -> jm.Model:
    return _model(
        [(2.0, 0.15, 0.05), (3.0, 0.25, 0.1)],
        [jm.Plane(1.0, dip, azimuth), jm.Plane(3.0, 20.0, 0.0)],
    )


def _figure_7(k1: float, k2: float) -> jm.Model:
    media = [(1.0, 0.2, 0.2 * k1), (2.0, 0.2, 0.2 * k2)]
    return _model(media, [jm.Plane(1.0, 30.0, 30.0), jm.Plane(3.0, 50.0, 0.0)])


def _polynomials(*tables: list) -> list[jm.Polynomial]:
    return [jm.Polynomial(np.array(table)) for table in tables]


CURVED_TWO = _model(
    [(1.0, 0.2, 0.1), (2.0, 0.15, 0.05)],
    _polynomials(
        [[1.0, 0.05, 0.06], [0.15, -0.04, 0.0], [0.09, 0.0, 0.0]],
        [[2.2, -0.1, 0.03], [0.1, 0.02, 0.0], [-0.04, 0.0, 0.0]],
    ),
)
CURVED_THREE = _model(
    [(1.8, 0.2, 0.1), (2.0, 0.15, 0.05), (2.3, 0.1, 0.03)],
    _polynomials(
        [[1.0, 0.05, 0.03], [0.1, -0.02, 0.0], [0.04, 0.0, 0.0]],
        [[2.0, -0.08, 0.02], [-0.05, 0.02, 0.0], [-0.02, 0.0, 0.0]],
        [[3.0, 0.06, -0.02], [0.12, 0.01, 0.0], [0.02, 0.0, 0.0]],
    ),
)


def _relative(matrix: np.ndarray) -> np.ndarray:
    values = np.linalg.svd(matrix, compute_uv=False)
    return values / values[..., :1]


def singular_values(realizations: int) -> Iterator[Report]:
    """Grechka, Pech and Tsvankin (2002), Figures 3, 4, 7, 8, 9 and 12: what P waves resolve."""
    problem = jm.Problem(
        _figure_3(40.0, 30.0), TWO_EVENTS, constraints=HOLD_VS0, objective="rebuilt"
    )

    def frechet(models: list[jm.Model]) -> np.ndarray:
        """∂W/∂media (models, 6, 6), and zero for a model that lacks a ray."""
        found = jm.sweep(problem, models * (32 // len(models) + 1), scaled=False)
        matrices = np.asarray(found.frechet) * (np.asarray(found.missing) == 0)[:, None, None]
        return matrices[: len(models)] + 1e-300

    azimuths = [0.0, 30.0, 60.0, 90.0]
    matrices = frechet([_figure_3(40.0, azimuth) for azimuth in azimuths])
    figure, ax = axes()
    for azimuth, values, marker in zip(azimuths, _relative(matrices), "osD^", strict=True):
        ax.plot(range(1, 7), values, marker + "-", label=f"first azimuth {azimuth:g}°")
    ax.set(xlabel="singular value (number)", ylabel="size over the largest (no unit)")
    ax.legend()
    rows = [
        (f"{a:g}°", 4 + (a > 0), (v > 1e-8).sum(), *v.round(4))
        for a, v in zip(azimuths, _relative(matrices), strict=True)
    ]
    yield Report(
        "Figure 3: singular values",
        ["azimuth", "paper's rank", "rank", *"123456"],
        rows,
        (),
        {"vti-figure-3": figure},
    )

    dips, turns = np.meshgrid(np.linspace(0, 50, 21), np.linspace(0, 180, 37))
    fifth = _relative(frechet(list(map(_figure_3, dips.flat, turns.flat))))[:, 4].reshape(
        dips.shape
    )
    special = (dips == 0) | (turns % 180 == 0)
    rows = [
        ("flat or 2-D: largest", "0", fifth[special].max().round(9)),
        ("elsewhere: smallest", "above 0", fifth[~special].min()),
    ]
    figure = _contours(dips, turns, fifth, "dip of interface 1 (degrees)", "its azimuth (degrees)")
    yield Report(
        "Figure 4: the fifth singular value",
        ["models", "paper", "ours"],
        rows,
        ["It also nears zero along a valley at azimuths of 70-120°; the paper reports none."],
        {"vti-figure-4": figure},
    )

    k1, k2 = np.meshgrid(*[np.linspace(0, 1.1, 23)] * 2)
    tied = frechet(list(map(_figure_7, k1.flat, k2.flat)))
    for epsilon, k in (1, k1), (4, k2):
        tied[..., epsilon] += k.reshape(-1, 1) * tied[..., epsilon + 1]
    least = _relative(tied[..., [0, 1, 3, 4]])[:, -1].reshape(k1.shape)
    elliptical = np.isclose(k1, 1) & np.isclose(k2, 1)
    rows = [
        ("elliptical", "0", least[elliptical].max().round(9)),
        ("elsewhere: smallest", "above 0", least[~elliptical].min()),
    ]
    eta1, eta2 = (0.2 * (1 - k) / (1 + 0.4 * k) for k in (k1, k2))
    figure = _contours(
        eta1,
        eta2,
        least,
        "η of layer 1 (no unit)",
        "η of layer 2 (no unit)",
    )
    yield Report(
        "Figure 7: the smallest singular value with δ = k·ε",
        ["models", "paper", "ours"],
        rows,
        (),
        {"vti-figure-7": figure},
    )

    section = _figure_3(20.0, 0.0).with_layer(1, bottom=jm.Plane(3.0, 0.0, 0.0))
    flat, fault = frechet([section, section.with_layer(1, bottom=jm.Plane(3.0, 45.0, 0.0))])
    picks: Columns = dict(
        x=[0.0, 0.3, -0.5, 0.6], y=[0.0, -0.2, 0.4, 0.5], reflector=[[1], [2]], mode="P"
    )
    curved = jm.feasibility(
        jm.Problem(CURVED_TWO, picks, constraints=HOLD_VS0, objective="rebuilt"), scaled=False
    )
    spectra = {
        "Figure 8: a bent interface": ("0.02", _relative(np.vstack([matrices[1], matrices[3]]))),
        "Figure 9: a fault plane": ("0.0014", _relative(np.vstack([flat, fault[1::2]]))),
        "Figure 12: curved interfaces": ("above 0", _relative(np.asarray(curved.frechet))),
    }
    figure, ax = axes()
    for label, (_, values) in spectra.items():
        ax.semilogy(range(1, 7), values, "o-", label=label)
    ax.set(xlabel="singular value (number)", ylabel="size over the largest (no unit)")
    ax.legend()
    notes = [
        "Not confirmed: these values are too small to fix the depth scale from P waves alone.",
        f"The weakest direction of Figure 12 is the {curved.weakest(1)[0]}",
    ]
    rays = jm.zero_offset(CURVED_TWO, *picks.values())  # type: ignore[arg-type]
    figures = {"vti-figures-8-9-12": figure, "vti-figure-11": jm.plot.view3d(CURVED_TWO, rays)}
    rows = [(label, paper, values[-1]) for label, (paper, values) in spectra.items()]
    yield Report("The smallest singular value", ["model", "paper", "ours"], rows, notes, figures)


def _contours(x: np.ndarray, y: np.ndarray, value: np.ndarray, across: str, up: str) -> "Figure":
    figure, ax = axes()
    figure.colorbar(
        ax.contourf(x, y, 1000 * value, 14), label="1000 × singular value over the largest"
    )
    ax.set(xlabel=across, ylabel=up)
    return figure


def _picks(model: jm.Model, x: npt.ArrayLike, y: npt.ArrayLike, time_error: float) -> jm.Table:
    """2 % in velocity is 4 % of the ellipse. Slopes get the times' relative error."""
    reflectors = np.arange(1, len(model.layers) + 1)[:, None]
    picks = jm.predict(model, dict(x=np.ravel(x), y=np.ravel(y), reflector=reflectors, mode="P"))
    size = 0.02 * (picks["w11"] + picks["w22"])
    slope = time_error * np.maximum(np.hypot(picks["p1"], picks["p2"]), 0.05)
    errors = dict(tau0=time_error * picks["tau0"], p1=slope, p2=slope, w11=size, w12=size, w22=size)
    return jm.Table(picks, **{f"sigma_{name}": error for name, error in errors.items()})


def _two_lines(count: int, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    along = spacing * (np.arange(count // 2) - count / 4)
    return np.r_[along, 0 * along], np.r_[0 * along + spacing / 2, along]


def _printed(layers: int, keys: str, values: list[float | None]) -> dict[str, float]:
    names = [f"layer{n}.{key}" for n in range(1, layers + 1) for key in keys.split()]
    return {name: value for name, value in zip(names, values, strict=True) if value is not None}


def _compared(
    title: str,
    paper: dict[str, float],
    found: "xarray.Dataset",
    alone: jm.Feasibility | None = None,
) -> Report:
    true, std = statistic(found, "true"), statistic(found, "std")
    header = ["parameter", "true", "paper's draw", "its error", "our std"]
    rows = [
        [n, true.get(n), value, round(value - true[n], 4) if n in true else None, std.get(n)]
        for n, value in paper.items()
    ]
    notes = [f"{converged(found)}."]
    if alone is not None:
        header[-1:] = "our std, vp0 of layer 1 known to 1 %", "linearized std, P waves alone"
        rows = [[*row, float(alone.std[alone.names.index(row[0])])] for row in rows]
        notes.append(
            f"Not confirmed. With P waves alone the weakest direction is the {alone.weakest(1)[0]}"
        )
    return Report(
        title,
        header,
        rows,
        notes,
        {f"vti-{title.partition(':')[0].lower().replace(' ', '-')}": jm.plot.spreads(found)},
    )


def plane_problems() -> dict[int, jm.Problem]:
    """Those of Tables 1-3, at the true models."""

    def problem(model: jm.Model, picks: jm.Table, *fixed: str, **ties: str) -> jm.Problem:
        constraints = jm.Constraints(fixed=["*.vs0", *fixed], ties=ties)
        return jm.Problem(model, picks, constraints=constraints)

    media = [(1.0, 0.08, 0.04), (2.0, 0.2, 0.1), (3.0, 0.1, 0.05)]
    planes = [jm.Plane(1.0, 30.0, -10.0), jm.Plane(2.0, 30.0, 30.0), jm.Plane(4.0, 10.0, 70.0)]
    first = _model(media, planes)
    second = _model(media, [jm.Plane(one.depth, one.dip, 0.0) for one in planes])
    k = 0.15 / 1.1 / 0.2  # for η = 0.05
    third, (x, y) = _figure_7(k, k), np.meshgrid(*[np.linspace(-0.3, 0.3, 3)] * 2)
    ties = {f"layer{n}.delta": f"{k} * layer{n}.epsilon" for n in (1, 2)}
    return {
        1: problem(first, _picks(first, x, y, 0.005), "layer1.delta"),
        2: problem(second, _picks(second, np.linspace(-0.4, 0.4, 9), 0.0, 0.01), "*.vp0"),
        3: problem(third, _picks(third, *_two_lines(200, 0.01), 0.01), **ties),
    }


def tables(realizations: int) -> Iterator[Report]:
    """Grechka, Pech and Tsvankin (2002), Tables 1-5: single noisy inversions beside our spreads."""
    problems, ratios = plane_problems(), "vp0 epsilon delta"
    paper = _printed(3, ratios, [0.99, 0.09, None, 2.02, 0.18, 0.09, 2.96, 0.18, 0.07])
    paper |= _printed(
        3,
        "bottom.depth bottom.dip bottom.azimuth",
        [1.0, 29.8, -10.0, 1.98, 29.9, 30.4, 3.98, 10.3, 70.5],
    )
    yield _compared("Table 1: δ of layer 1 known", paper, jm.ensemble(problems[1], realizations))

    paper = _printed(3, "epsilon delta", [0.08, 0.04, 0.19, 0.1, 0.08, 0.05])
    title = "Table 2: a 2-D model with every vp0 known"
    yield _compared(title, paper, jm.ensemble(problems[2], realizations))

    paper = _printed(2, "vp0 epsilon", [0.98, 0.18, 1.98, 0.17])
    yield _compared("Table 3: δ = k·ε", paper, jm.ensemble(problems[3], realizations))

    for number, model, line, printed in (
        (4, CURVED_TWO, (240, 0.025), [1.02, 0.17, 0.07, 2.05, 0.11, 0.03]),
        (5, CURVED_THREE, (600, 0.015), [1.77, 0.23, 0.12, 1.97, 0.17, 0.07, 2.26, 0.12, 0.05]),
    ):
        picks, top = _picks(model, *_two_lines(*line), 0.01), model.layers[0].medium
        assert isinstance(top, jm.TI)
        # Two crossing lines do not see the mixed terms of higher order.
        fixed = ["*.vs0", *(f"*.polynomial[{i}][{j}]" for i, j in ((1, 2), (2, 1), (2, 2)))]
        alone = jm.feasibility(jm.Problem(model, picks, constraints=jm.Constraints(fixed=fixed)))
        known = jm.Constraints(fixed=fixed, prior={"layer1.vp0": 0.01 * float(top.vp0)})
        found = jm.ensemble(jm.Problem(model, picks, constraints=known), max(realizations // 5, 2))
        paper = _printed(len(model.layers), ratios, printed)  # type: ignore[arg-type]
        yield _compared(f"Table {number}: curved interfaces, {line[0]} CMPs", paper, found, alone)
