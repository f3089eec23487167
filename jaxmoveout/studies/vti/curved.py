"""Tables 4 and 5 of Grechka, Pech and Tsvankin (2002): curved interfaces, from P waves alone.

A stretch by a factor f multiplies every depth and vp0 by f, and divides every 1 + 2ε and 1 + 2δ by
f². That keeps each layer's NMO velocity and η, and so nearly all that P waves measure.
"""

import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

import jaxmoveout as jm
from jaxmoveout.studies.report import Report, converged, panels, share, statistic
from jaxmoveout.studies.vti.models import (
    CURVED_THREE,
    CURVED_TWO,
    by_name,
    picks_with_errors,
    two_lines,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ROCK = "vp0 epsilon delta"
# Two crossing lines do not see the mixed terms of higher order.
FIXED = ["*.vs0", *(f"*.polynomial[{i}][{j}]" for i, j in ((1, 2), (2, 1), (2, 2)))]
STRETCHES = np.linspace(0.9, 1.1, 5)
START_FACTOR = 1.1  # the stretch of the starting model


class CurvedTest(NamedTuple):
    """One of the paper's tables: its model, the x and y of its CMPs, and its estimates."""

    table: int
    model: jm.Model
    cmps: tuple[np.ndarray, np.ndarray]
    printed: dict[str, float]


EXPERIMENTS = [
    CurvedTest(
        4, CURVED_TWO, two_lines(240, 0.025), by_name(ROCK, (1.02, 0.17, 0.07), (2.05, 0.11, 0.03))
    ),
    CurvedTest(
        5,
        CURVED_THREE,
        two_lines(600, 0.015),
        by_name(ROCK, (1.77, 0.23, 0.12), (1.97, 0.17, 0.07), (2.26, 0.12, 0.05)),
    ),
]


def tables(realizations: int) -> Iterator[Report]:
    """Grechka, Pech and Tsvankin (2002), Tables 4 and 5 and Figure 13: curved interfaces."""
    for experiment in EXPERIMENTS:
        picks = picks_with_errors(experiment.model, *experiment.cmps, time_error=0.01)
        yield _p_waves_alone(experiment, _noisy(picks))
        yield _one_velocity_known(experiment, picks, share(realizations, 0.2))


def _p_waves_alone(experiment: CurvedTest, picks: jm.Table) -> Report:
    """Report the fit to one noisy set of P picks, beside the paper's estimates and the truth.

    The report also gives the stretch of the truth that is nearest to the paper's estimates. It
    shows how χ² changes when vp0 of layer 1 is held at each of `STRETCHES` times its true value.
    """
    truth = _rock(experiment.model)
    free = _fit(_isotropic_start(experiment.model), picks, FIXED)
    held = [
        _fit(_stretched(experiment.model, factor), picks, [*FIXED, "layer1.vp0"])
        for factor in STRETCHES
    ]
    factor, mismatch = _best_stretch(experiment)
    explained = _rock(_stretched(experiment.model, factor))
    rows: list[tuple] = [
        (
            name,
            truth[name],
            printed,
            f"{explained[name]:.3f}",
            _shown(free.values[name], free.std[name]),
        )
        for name, printed in experiment.printed.items()
    ]
    for n in range(1, len(experiment.model.layers) + 1):
        columns = truth, experiment.printed, explained, free.values
        rows += [
            (f"layer{n}: {name}", *(f"{_moveout(rock, n)[k]:.3f}" for rock in columns))
            for k, name in enumerate(("NMO velocity", "eta"))
        ]
    chi2 = np.array([fit.chi2 for fit in held])
    notes = [
        f"The paper's errors are a stretch by {factor:.3f}, to within {mismatch:.3f}.",
        f"Our fit starts from isotropic rock {100 * (START_FACTOR - 1):.0f} % too fast, under "
        f"level interfaces, and {'converges' if free.converged else 'does not converge'}.",
        f"Not confirmed. Over stretches from {STRETCHES[0]:g} to {STRETCHES[-1]:g}, χ² changes by "
        f"{np.ptp(chi2):.2f} in {chi2.min():.0f}.",
    ]
    figures = {f"vti-table-{experiment.table}": _stretch_figure(experiment, held, factor)}
    if experiment.table == 5:
        figures["vti-figure-13"] = _rays(experiment)
    title = f"Table {experiment.table}: P waves alone, at {len(experiment.cmps[0])} CMPs"
    header = ["parameter", "true", "paper's draw", "the truth, stretched", "our draw"]
    return Report(title, header, rows, notes, figures)


def _one_velocity_known(experiment: CurvedTest, picks: jm.Table, realizations: int) -> Report:
    """Report the spread of an ensemble of fits, given a 1 % prior on vp0 of layer 1."""
    prior = {"layer1.vp0": 0.01 * _rock(experiment.model)["layer1.vp0"]}
    known = jm.Constraints(fixed=FIXED, prior=prior)
    found = jm.ensemble(jm.Problem(experiment.model, picks, constraints=known), realizations)
    true, std, linear = (statistic(found, name) for name in ("true", "std", "linear_std"))
    rows = [(n, true[n], f"{std[n]:.3f}", f"{linear[n]:.3f}") for n in experiment.printed]
    return Report(
        f"The model of Table {experiment.table}, if vp0 of layer 1 is known to 1 %",
        ["parameter", "true", "std", "linearized"],
        rows,
        [f"{converged(found)}, from the true model. The paper assumes no such knowledge."],
    )


def _noisy(picks: jm.Table) -> jm.Table:
    """The picks with one seeded draw of Gaussian noise, at their stated standard deviations."""
    rng, names = np.random.default_rng(0), ("tau0", "p1", "p2", "w11", "w12", "w22")
    return jm.Table(picks, **{n: rng.normal(picks[n], picks[f"sigma_{n}"]) for n in names})


def _fit(start: jm.Model, picks: jm.Table, fixed: list[str]) -> jm.Result:
    """Invert the picks from a start, with some parameters ``fixed`` and no warnings."""
    problem = jm.Problem(start, picks, constraints=jm.Constraints(fixed=fixed))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.InputWarning)  # the report says how it ended
        return jm.invert(problem, progress=False)


def _rock(model: jm.Model) -> dict[str, float]:
    """The vp0, ε and δ of each layer, by parameter name."""
    media = [layer.medium for layer in model.layers]
    return by_name(
        ROCK, *([float(getattr(medium, key)) for key in ROCK.split()] for medium in media)
    )


def _moveout(rock: dict[str, float], layer: int) -> tuple[float, float]:
    """A layer's NMO velocity vp0·√(1 + 2δ), in km/s, and η = (ε − δ)/(1 + 2δ)."""
    vp0, epsilon, delta = (rock[f"layer{layer}.{key}"] for key in ROCK.split())
    return vp0 * np.sqrt(1 + 2 * delta), (epsilon - delta) / (1 + 2 * delta)


def _stretched(model: jm.Model, factor: float) -> jm.Model:
    """The model with depths and vp0 times a factor, and each NMO velocity and η unchanged."""
    for index, layer in enumerate(model.layers):
        assert isinstance(layer.medium, jm.TI) and isinstance(layer.bottom, jm.Polynomial)
        ratios = {
            name: ((1 + 2 * getattr(layer.medium, name)) / factor**2 - 1) / 2
            for name in ("epsilon", "delta")
        }
        bottom = jm.Polynomial(factor * np.asarray(layer.bottom.polynomial))
        model = model.with_layer(index, vp0=factor * layer.medium.vp0, bottom=bottom, **ratios)
    return model


def _isotropic_start(model: jm.Model) -> jm.Model:
    """A starting model: isotropic layers with level bottoms, too fast and deep by
    `START_FACTOR`.
    """
    model = _stretched(model, START_FACTOR)
    for index, layer in enumerate(model.layers):
        assert isinstance(layer.bottom, jm.Polynomial)
        level = np.zeros((3, 3))
        level[0, 0] = np.asarray(layer.bottom.polynomial)[0, 0]
        model = model.with_layer(index, epsilon=0.0, delta=0.0, bottom=jm.Polynomial(level))
    return model


def _best_stretch(experiment: CurvedTest) -> tuple[float, float]:
    """The stretch of the truth that comes nearest the paper's estimates, and its largest misfit."""
    factors = np.linspace(0.95, 1.05, 201)
    rocks = [_rock(_stretched(experiment.model, factor)) for factor in factors]
    misses = [
        max(abs(rock[n] - value) for n, value in experiment.printed.items()) for rock in rocks
    ]
    return float(factors[np.argmin(misses)]), min(misses)


def _shown(value: float, std: float) -> str:
    return f"{value:.3f}, unresolved" if np.isinf(std) else f"{value:.3f} ± {std:.3f}"


def _stretch_figure(
    experiment: CurvedTest, fits: list[jm.Result], papers_factor: float
) -> "Figure":
    """Plot χ² and the fitted ε and δ against the stretch, with the paper's estimates.

    ``fits`` holds one fit for each of `STRETCHES`. The paper's estimates are drawn at
    ``papers_factor``, the stretch that best explains them.
    """
    figure, (left, right) = panels(2, (11, 4.3))
    chi2 = np.array([fit.chi2 for fit in fits])
    left.plot(STRETCHES, chi2 - chi2.min(), "o-", label="the best fit at each stretch")
    left.axhline(1, color="k", ls="--", lw=0.8, label="one standard deviation")
    left.set(ylabel="χ² above its least (no unit)", ylim=(-0.1, 4))
    left.set_title(f"Table {experiment.table}: P waves alone do not choose a stretch")
    for index, name in enumerate(n for n in experiment.printed if not n.endswith("vp0")):
        right.plot(STRETCHES, [fit.values[name] for fit in fits], f"C{index}", label=name)
        right.plot(papers_factor, experiment.printed[name], f"C{index}*", ms=10)
    right.plot([], [], "k*", ms=10, label="the paper's draw")
    right.set(ylabel="fitted value (no unit)", title="The rock that goes with each")
    for ax in left, right:
        ax.set_xlabel("stretch: vp0 of layer 1 over its true value (no unit)")
        ax.legend(fontsize="small")
    return figure


def _rays(experiment: CurvedTest) -> "Figure":
    """Draw the three-layer model in 3-D with some zero-offset rays, as in the paper's Figure 13."""
    x, y = experiment.cmps
    shown = (np.arange(len(x)) % 50 == 0) & (np.hypot(x, y) < 1.6)
    rays = [jm.zero_offset(experiment.model, x[shown], y[shown], n) for n in (1, 2, 3)]
    figure = jm.plot.view3d(experiment.model, *rays, labels=[f"reflector {n}" for n in (1, 2, 3)])
    for line in np.split(np.array([x, y, 0 * x]), 2, axis=1):
        figure.axes[0].plot(*line, "--", color="0.4", lw=1)
    return figure
