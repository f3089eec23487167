"""Liu and Tsvankin (2019): stacking-velocity tomography in tilted orthorhombic media."""

from collections.abc import Iterator

import numpy as np

import jaxmoveout as jm
from jaxmoveout.studies.report import Columns, Report, converged, statistic

MODES = ["P", "S1", "S2"]
NOISE, MORE_NOISE = "tau0=1%,p=1%,w=2%", "tau0=2%,p=2%,w=5%"
CHECK_SHOTS = "vertical_velocity=0.58%"  # the spread of errors that are uniform within 1 %
TABLE_1 = {
    "vp0": 0.03, "vs0": 0.02, "bottom.azimuth": 0.83, "bottom.dip": 2.19, "x1_azimuth": 1.85,
    "epsilon2": 0.04, "delta2": 0.03, "gamma2": 0.01, "epsilon1": 0.04, "delta1": 0.03,
    "gamma1": 0.02,
}  # fmt: skip


def _layer(
    vp0: float, vs0: float, ratios: tuple, x1_azimuth: float, bottom: jm.Plane | None
) -> jm.Layer:
    names = "epsilon1", "delta1", "gamma1", "epsilon2", "delta2", "gamma2"
    medium = jm.Orthorhombic(
        vp0, vs0, x1_azimuth=x1_azimuth, **dict(zip(names, ratios, strict=True))
    )
    return jm.Layer(medium, bottom, aligned=True)


SINGLE = jm.Model(
    [_layer(1.0, 0.5, (0.22, 0.15, -0.1, 0.15, 0.05, -0.25), 10.0, jm.Plane(1.0, 30.0, 20.0))]
)
THREE = jm.Model(
    [
        _layer(2.0, 1.0, (0.22, 0.15, 0.2, 0.15, 0.05, 0.05), 10.0, jm.Plane(1.0, 20.0, 20.0)),
        _layer(2.5, 1.25, (0.2, 0.1, 0.18, 0.1, 0.02, 0.04), 60.0, jm.Plane(2.0, 25.0, 50.0)),
        _layer(3.0, 1.55, (0.15, 0.08, 0.15, 0.25, 0.12, 0.03), -30.0, jm.Plane(3.2, 15.0, -20.0)),
    ]
)


def isotropic_start(model: jm.Model, factor: float) -> jm.Model:
    layers = []
    for layer in model.layers:
        assert isinstance(layer.medium, jm.Orthorhombic)
        vp0, vs0 = factor * float(layer.medium.vp0), factor * float(layer.medium.vs0)
        layers.append(_layer(vp0, vs0, (0.0,) * 6, 0.0, None))
    return jm.Model(layers)


def single_layer(realizations: int) -> Iterator[Report]:
    """Liu and Tsvankin (2019), Table 1: one tilted orthorhombic layer from an isotropic start."""
    picks: Columns = dict(x=0.0, y=0.0, reflector=1, mode=MODES)
    found = jm.ensemble(
        jm.Problem(SINGLE, picks, noise=NOISE), realizations, start=isotropic_start(SINGLE, 1.2)
    )
    true, std, linear = (statistic(found, name) for name in ("true", "std", "linear_std"))
    rows = [
        (name, true[n], paper, std[n], linear[n])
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


def three_layers(realizations: int) -> Iterator[Report]:
    """Liu and Tsvankin (2019), Figures 7-10: three layers, with and without check shots."""
    layers = np.array([[1], [2], [3]])
    picks: Columns = dict(x=0.0, y=0.0, reflector=layers, mode=MODES)
    shots: Columns = dict(layer=layers, mode=MODES)
    unaligned = THREE.with_layer(1, aligned=False, tilt=15.0, tilt_azimuth=30.0)
    unaligned = unaligned.with_layer(2, aligned=False, tilt=25.0, tilt_azimuth=0.0)
    problems = {
        7: jm.Problem(THREE, picks, noise=NOISE),
        8: jm.Problem(THREE, picks, shots, noise=f"{NOISE},{CHECK_SHOTS}"),
        9: jm.Problem(THREE, picks, shots, noise=f"{MORE_NOISE},{CHECK_SHOTS}"),
        10: jm.Problem(unaligned, picks, shots, noise=f"{NOISE},{CHECK_SHOTS}"),
    }
    found = {figure: jm.ensemble(problem, realizations) for figure, problem in problems.items()}
    spreads, true = [statistic(one, "std") for one in found.values()], statistic(found[10], "true")
    notes = [
        "The paper's model and errors are only in figures. The model is ours; fits start from it.",
        "Figure 7: picks alone. Paper: errors grow strongly with depth.",
        "Figure 8: with check shots. Paper: stable, and slightly worse with depth.",
        "Figure 9: the same with 2 % and 5 % noise. Paper: velocities and angles stay accurate.",
        "Figure 10: layers 2 and 3 not aligned. Paper: less accurate than Figure 8.",
        "; ".join(f"Figure {figure}: {converged(one)}" for figure, one in found.items()),
    ]
    figures = {f"tor-three-figure-{figure}": jm.plot.spreads(one) for figure, one in found.items()}
    figures["tor-three-rays"] = jm.plot.view3d(
        THREE, *(jm.zero_offset(THREE, 0.0, 0.0, [1, 2, 3], m) for m in MODES)
    )
    rows = [(name, value, *(std.get(name) for std in spreads)) for name, value in true.items()]
    yield Report(
        "Standard deviations",
        ["parameter", "true", *(f"Figure {n}" for n in found)],
        rows,
        notes,
        figures,
    )
