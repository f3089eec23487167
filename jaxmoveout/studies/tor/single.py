"""Table 1: one layer."""

from collections.abc import Iterator

import jaxmoveout as jm
from jaxmoveout.studies.report import Columns, Report, converged, statistic
from jaxmoveout.studies.tor.models import MODES, NOISE, SINGLE, isotropic_start

# The standard deviations that the paper prints.
TABLE_1 = {
    "vp0": 0.03, "vs0": 0.02, "bottom.azimuth": 0.83, "bottom.dip": 2.19, "x1_azimuth": 1.85,
    "epsilon2": 0.04, "delta2": 0.03, "gamma2": 0.01, "epsilon1": 0.04, "delta1": 0.03,
    "gamma1": 0.02,
}  # fmt: skip


def single_layer(realizations: int) -> Iterator[Report]:
    """Liu and Tsvankin (2019), Table 1: one tilted orthorhombic layer from an isotropic start."""
    picks: Columns = dict(x=0.0, y=0.0, reflector=1, mode=MODES)
    found = jm.ensemble(
        jm.Problem(SINGLE, picks, noise=NOISE), realizations, start=isotropic_start(SINGLE)
    )
    true, std, linear = (statistic(found, name) for name in ("true", "std", "linear_std"))
    rows = [
        (name, true[n], paper, f"{std[n]:.3f}", f"{linear[n]:.3f}")
        for name, paper in TABLE_1.items()
        for n in [f"layer1.{name}"]
    ]
    notes = [
        f"{converged(found)}, from velocities 20 % too high and no interface.",
        "The paper's header exchanges dip and azimuth. Here all 18 data are fitted.",
    ]
    figures = {
        "tor-single-spreads": jm.plot.spreads(found),
        "tor-single-trade-offs": jm.plot.trade_offs(
            found, [f"layer1.{n}" for n in ("vp0", "delta2", "bottom.dip")]
        ),
        "tor-single-ellipses": jm.plot.ellipses(jm.predict(SINGLE, picks)),
        "tor-single-velocities": jm.plot.velocity_surfaces(
            SINGLE.with_layer(0, tilt=30.0, tilt_azimuth=20.0).layers[0].medium
        ),
    }
    yield Report(
        "Table 1: standard deviations",
        ["parameter", "true", "paper", "ours", "linearized"],
        rows,
        notes,
        figures,
    )
