"""The anisotropy that a neglected velocity gradient invents, and the data that remove it."""

import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

import jaxmoveout as jm
from jaxmoveout.studies.report import Report

if TYPE_CHECKING:
    from matplotlib.figure import Figure

VP0 = 1.8  # km/s, at the surface
KZ = 0.7  # 1/s
DEPTH = 1.5  # km, of the deepest reflector
GRADIENTS = np.linspace(0.0, 1.0, 6)  # values of kz, in 1/s
OFFSETS = np.linspace(0.1, 2.0, 20)  # as multiples of the reflector's depth
NOISE = "time=0.002,depth=0.002"
# The reflectors' depths, whether kz is free, and whether there are check shots.
SURVEYS = {
    "one reflector, no kz": ((DEPTH,), False, False),
    "two reflectors, no kz": ((DEPTH / 2, DEPTH), False, False),
    "check shots, no kz": ((DEPTH,), False, True),
    "one reflector, kz free": ((DEPTH,), True, False),
    "two reflectors, kz free": ((DEPTH / 2, DEPTH), True, False),
    "check shots, kz free": ((DEPTH,), True, True),
}
Estimate = tuple[float, float]  # a value and its standard deviation


def false_anisotropy(realizations: int) -> Iterator[Report]:
    """False anisotropy from a neglected gradient, and the data that remove it (no paper's)."""
    neglected = [
        _anisotropy(_fit(kz, (DEPTH,), kz_is_free=False, check_shots=False)) for kz in GRADIENTS
    ]
    fits = {name: _fit(KZ, *survey) for name, survey in SURVEYS.items()}
    yield Report(
        f"Isotropic rock with v = {VP0} + kz·z, fitted as homogeneous VTI",
        ["kz (1/s)", "epsilon", "delta", "eta"],
        [[kz, *map(_text, found)] for kz, found in zip(GRADIENTS, neglected, strict=True)],
        [f"Exact times to offsets of twice the depth, {DEPTH} km, and a well; errors for {NOISE}."],
    )
    rows = []
    for name, fit in fits.items():
        kz = _text((fit.values["layer1.kz"], fit.std["layer1.kz"])) if SURVEYS[name][1] else ""
        rows.append([name, kz, *map(_text, _anisotropy(fit)), round(fit.chi2, 2), fit.freedom])
    yield Report(
        f"The same rock with kz = {KZ}, from other data",
        ["data and model", "kz (1/s)", "epsilon", "delta", "eta", "χ²", "freedom"],
        rows,
        [
            "With one reflector, a homogeneous layer fits as well as the truth does.",
            "A second reflector in the same rock, or check shots within it, show that it is wrong.",
            *fits["one reflector, kz free"].feasibility.trade_offs,
        ],
        {"gradient-anisotropy": _figure(neglected, fits)},
    )


def _fit(kz: float, depths: Sequence[float], kz_is_free: bool, check_shots: bool) -> jm.Result:
    """Fit VTI rock to exact P times from isotropic rock with a gradient ``kz`` (1/s).

    The data are reflections from the ``depths`` (km), the deepest one's depth in a well, and any
    check shots. Unless kz is free, the fitted rock is homogeneous.
    """

    def earth(vp0: float, gradient: float) -> jm.Model:
        rock = jm.TI(vp0, VP0 / 2, 0.0, 0.0)
        return jm.Model([jm.Layer(rock, jm.Plane(depth), kz=gradient) for depth in depths])

    truth = earth(VP0, kz)
    reflector = np.arange(1, len(depths) + 1)[:, None]
    offset = np.outer(depths, OFFSETS)
    traces = jm.Table(
        sx=-offset / 2, sy=0, rx=offset / 2, ry=0, reflector=reflector, down="P", up="P"
    )
    data = [jm.predict(truth, traces).select(columns=[*traces, "time"])]
    data.append(jm.predict(truth, dict(well_x=0, well_y=0, reflector=len(depths))))
    if check_shots:
        levels = np.linspace(0.15, DEPTH, 10)
        data.append(jm.predict(truth, dict(sx=0, sy=0, rx=0, ry=0, rz=levels, mode="P")))
    constraints = jm.Constraints(
        fixed=["*.vs0", *["*.kz"] * (not kz_is_free)],
        ties={"layer2.material": "layer1.material"} if len(depths) > 1 else {},
    )
    problem = jm.Problem(earth(2.2, 0.3 * kz_is_free), *data, constraints=constraints, noise=NOISE)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.InputWarning)  # a poor fit is a finding here
        return jm.invert(problem, progress=False)


def _anisotropy(fit: jm.Result) -> list[Estimate]:
    """The fitted ε, δ and η = (ε − δ)/(1 + 2δ), each with its linearized standard deviation."""
    places = [fit.problem.names.index(f"layer1.{name}") for name in ("epsilon", "delta")]
    epsilon, delta = fit.feasibility.values[places]
    covariance = fit.covariance[places][:, places]
    eta = (epsilon - delta) / (1 + 2 * delta)
    gradients = np.array([[1, 0], [0, 1], np.array([1, -1 - 2 * eta]) / (1 + 2 * delta)])
    stds = np.sqrt(np.diag(gradients @ covariance @ gradients.T))
    return list(zip((epsilon, delta, eta), stds, strict=True))


def _text(estimate: Estimate) -> str:
    return f"{round(estimate[0], 3) + 0:.3f} ± {estimate[1]:.3f}"


def _figure(neglected: list[list[Estimate]], fits: dict[str, jm.Result]) -> "Figure":
    """Plot the false anisotropy against the true kz, and the fitted ε for each survey.

    ``neglected`` holds the estimates of ε, δ and η from a homogeneous fit at each of `GRADIENTS`.
    ``fits`` holds the fit to each of `SURVEYS`.
    """
    from matplotlib import pyplot

    figure, (left, right) = pyplot.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
    for name, (value, std) in zip("εδη", np.transpose(neglected, (1, 2, 0)), strict=True):
        left.plot(GRADIENTS, value, "o-", ms=4, label=name)
        left.fill_between(GRADIENTS, value - std, value + std, alpha=0.15)
    left.axhline(0, color="k", lw=0.8)
    left.set(xlabel="true kz (1/s)", ylabel="fitted value ± 1σ (no unit)")
    left.set_title("Isotropic rock fitted as homogeneous VTI")
    left.legend(loc="upper left")
    for row, (name, fit) in enumerate(fits.items()):
        value, std = _anisotropy(fit)[0]
        right.errorbar(value, row, xerr=std, fmt="o", color="C2" if SURVEYS[name][1] else "C3")
    labels = [f"{name}\nχ² = {fit.chi2:.0f} for {fit.freedom}" for name, fit in fits.items()]
    right.set_yticks(range(len(fits)), labels, fontsize="small")
    right.axvline(0, color="k", lw=0.8)
    right.set(xlabel="fitted ε ± 1σ (no unit); the truth is 0", ylim=(len(fits) - 0.5, -0.5))
    right.locator_params(axis="x", nbins=5)
    right.set_title(f"What removes it, at kz = {KZ}")
    return figure
