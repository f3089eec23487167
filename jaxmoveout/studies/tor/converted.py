"""From PP and PS times, through PP + PS = SS, to the model.

Liu and Tsvankin (2019) propose this way to their shear picks, and do not test it. A pick is an
event's zero-offset time, its slopes and its NMO ellipse. The model is a tilted orthorhombic layer.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

import jaxmoveout as jm
from jaxmoveout.studies.report import Columns, Report, panels, share
from jaxmoveout.studies.tor.models import MODES, SINGLE, isotropic_start

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STATIONS = np.linspace(-0.4, 0.4, 7)  # km, along x and along y; each is a source and a receiver
TIME_ERROR = 0.001  # s
ENDS = "sx", "sy", "rx", "ry"


def from_converted_waves(realizations: int) -> Iterator[Report]:
    """Liu and Tsvankin (2019): the layer of Table 1 from PP and PS times, by PP + PS = SS."""
    keys: Columns = dict(zip(ENDS, map(np.ravel, np.meshgrid(*[STATIONS] * 4)), strict=True))
    keys |= dict(reflector=1, down="P", up=np.array(MODES)[:, None])
    exact = jm.predict(SINGLE, keys).select(columns=[*keys, "time"])
    shear = jm.pp_ps_to_ss(exact)
    picks = _picks(exact, shear)
    yield _shear_events(shear, picks)

    rng, fits = np.random.default_rng(0), []
    for _ in range(share(realizations, 0.02)):
        noisy = jm.Table(exact, time=rng.normal(exact["time"], TIME_ERROR))
        fits.append(_fit(_picks(noisy, jm.pp_ps_to_ss(noisy))))
    true = _true_values()
    clean = _fit(picks)
    rows = []
    for name, value in true.items():
        error = np.sqrt(np.mean([(fit.values[name] - value) ** 2 for fit in fits]))
        stated = np.mean([fit.std[name] for fit in fits])
        rows.append((name, value, f"{clean.values[name]:.3f}", f"{error:.4f}", f"{stated:.4f}"))
    notes = [
        f"{sum(fit.converged for fit in fits)} of {len(fits)} fits with {1000 * TIME_ERROR:g} ms "
        "of noise on every time converged, from an isotropic layer 20 % too fast."
    ]
    header = ["parameter", "true", "from exact times", "rms error in noise", "stated std"]
    yield Report("The model", header, rows, notes)


def _picks(times: jm.Table, shear: jm.Table) -> list[jm.Table]:
    """The P picks and the S1 and S2 picks at the middle of the survey, from PP and SS times."""
    return [jm.picks_from_times(table, 0.0, 0.0) for table in (times, shear)]


def _fit(picks: list[jm.Table]) -> jm.Result:
    """Invert the picks for one orthorhombic layer, from an isotropic start."""
    return jm.invert(jm.Problem(isotropic_start(SINGLE), *picks), progress=False)


def _true_values() -> dict[str, float]:
    """The true value of each free parameter of the single layer, by name."""
    found = jm.feasibility(jm.Problem(SINGLE, dict(x=0.0, y=0.0, reflector=1, mode=MODES)))
    return dict(zip(found.names, np.round(found.values, 9).tolist(), strict=True))


def _shear_events(shear: jm.Table, picks: list[jm.Table]) -> Report:
    """Report how far the SS times and NMO ellipses from PP + PS = SS are from traced ones.

    ``shear`` holds the constructed SS times, and ``picks`` the P picks and the shear picks, in that
    order. For S1 and S2 it gives the worst error in time (ms), and the worst in an element of the
    ellipse W, in percent of the mean of w11 and w22.
    """
    misses = 1000 * (shear["time"] - jm.predict(SINGLE, shear)["time"])
    built, traced = picks[1], jm.predict(SINGLE, picks[1])
    rows = []
    for k, mode in enumerate(built["mode"]):
        of_mode = misses[shear["up"] == mode]
        size = (traced["w11"][k] + traced["w22"][k]) / 2
        ellipse = max(abs(built[name][k] - traced[name][k]) for name in ("w11", "w12", "w22"))
        rows.append(
            (mode, len(of_mode), f"{np.abs(of_mode).max():.2f}", f"{100 * ellipse / size:.1f}")
        )
    width, count = np.ptp(STATIONS), len(STATIONS)
    return Report(
        "SS events from exact PP and PS times",
        ["mode", "traces", "worst error in time (ms)", "in the NMO ellipse (%)"],
        rows,
        [f"Sources and receivers lie on a {count} × {count} grid, {width:g} km wide."],
        {"tor-converted": _figure(shear, misses, picks)},
    )


def _figure(shear: jm.Table, misses: np.ndarray, picks: list[jm.Table]) -> "Figure":
    """Plot the errors (ms) of the built SS times against offset, and the shear NMO ellipses."""
    figure, (left, right) = panels(2, (11, 4.3))
    offset = np.hypot(shear["rx"] - shear["sx"], shear["ry"] - shear["sy"])
    for index, mode in enumerate(MODES[1:]):
        of_mode = shear["up"] == mode
        left.plot(offset[of_mode], misses[of_mode], f"C{index}.", ms=2, label=mode)
    left.set(xlabel="SS offset (km)", ylabel="built less traced time (ms)", title="SS times")
    left.legend(markerscale=5)
    jm.plot.ellipses(picks[1], SINGLE, ax=right)
    right.set_title("Their NMO ellipses (dots), and the true ones")
    return figure
