"""The rock, the noise and the starting models for the tests of Liu and Tsvankin (2019).

The paper prints its three layers only in figures, so these are ours.
"""

import jaxmoveout as jm

MODES = ["P", "S1", "S2"]
NOISE, MORE_NOISE = "tau0=1%,p=1%,w=2%", "tau0=2%,p=2%,w=5%"
CHECK_SHOTS = "vertical_velocity=0.58%"  # the spread of errors that are uniform within 1 %


def _layer(
    vp0: float, vs0: float, ratios: tuple, x1_azimuth: float, bottom: jm.Plane | None
) -> jm.Layer:
    """An orthorhombic layer aligned with its bottom. ``ratios`` is (ε1, δ1, γ1, ε2, δ2, γ2)."""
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
# Where a bottom is no plane of symmetry, δ3 changes the picks too.
UNALIGNED = THREE.with_layer(
    1, aligned=False, tilt=15.0, tilt_azimuth=30.0, delta3=0.05
).with_layer(2, aligned=False, tilt=25.0, tilt_azimuth=0.0, delta3=-0.08)


def isotropic_start(model: jm.Model, factor: float = 1.2) -> jm.Model:
    """The paper's start: no anisotropy or interfaces, and velocities `factor` times the truth."""
    layers = []
    for layer in model.layers:
        assert isinstance(layer.medium, jm.Orthorhombic)
        vp0, vs0 = factor * float(layer.medium.vp0), factor * float(layer.medium.vs0)
        layers.append(_layer(vp0, vs0, (0.0,) * 6, 0.0, None))
    start = jm.Model(layers)
    for index in [index for index, layer in enumerate(model.layers) if not layer.aligned]:
        start = start.with_layer(index, aligned=False, tilt=0.0, tilt_azimuth=0.0, delta3=0.0)
    return start
