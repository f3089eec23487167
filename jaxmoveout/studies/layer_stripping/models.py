"""The three models of Wang and Tsvankin (2009). In each the target is the last layer."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jaxmoveout as jm


class Interval(NamedTuple):
    """A layer as the paper's tables give it."""

    thickness: float  # km
    t0: float  # two-way time within it, s
    v1: float  # NMO velocity across x1, km/s
    v2: float  # and along x1
    eta1: float = 0.0
    eta2: float = 0.0
    eta3: float = 0.0
    azimuth: float = 0.0  # of x1, degrees

    def medium(self) -> jm.Orthorhombic:
        """The orthorhombic rock with this layer's vertical time, NMO velocities and η.

        With vp0 = 2·thickness/t0, and i = 1 or 2, Tsvankin's parameters follow from

            v_i = vp0·√(1 + 2δ_i),    η_i = (ε_i − δ_i)/(1 + 2δ_i)
            1 + 2η3 = (1 + 2ε1)/((1 + 2ε2)·(1 + 2δ3))

        The paper gives no vs0, so it is vp0/2.
        """
        vp0 = 2 * self.thickness / self.t0
        delta1, delta2 = ((self.v1 / vp0) ** 2 - 1) / 2, ((self.v2 / vp0) ** 2 - 1) / 2
        epsilon1 = self.eta1 * (1 + 2 * delta1) + delta1
        epsilon2 = self.eta2 * (1 + 2 * delta2) + delta2
        delta3 = ((1 + 2 * epsilon1) / (1 + 2 * epsilon2) / (1 + 2 * self.eta3) - 1) / 2
        return jm.Orthorhombic(
            vp0, vp0 / 2, epsilon1, epsilon2, delta1, delta2, delta3, x1_azimuth=self.azimuth
        )


Layers: TypeAlias = Sequence[Interval]

MODEL_1 = (
    Interval(0.7, t0=0.70, v1=2.10, v2=2.10),
    Interval(0.3, t0=0.25, v1=2.52, v2=2.52, eta1=0.1, eta2=0.1),
    Interval(0.5, t0=0.39, v1=2.78, v2=2.78, eta1=0.2, eta2=0.2),
)
MODEL_2 = (
    Interval(0.5, t0=0.50, v1=2.00, v2=2.00),
    Interval(0.5, t0=0.41, v1=2.49, v2=2.49, eta1=0.05, eta2=0.05),
    Interval(0.5, t0=0.39, v1=3.18, v2=2.64, eta1=0.2, eta2=0.06, eta3=0.13, azimuth=30.0),
)
MODEL_3 = (
    Interval(0.3, t0=0.30, v1=2.00, v2=2.00),
    Interval(0.7, t0=0.58, v1=2.56, v2=3.06, eta1=0.05, eta2=0.07, eta3=0.02, azimuth=30.0),
    Interval(0.5, t0=0.39, v1=3.68, v2=2.73, eta1=0.24, eta2=0.12, eta3=-0.1, azimuth=70.0),
)
TOP, BOTTOM = 2, 3  # the target's reflectors


def build(layers: Layers, first_dip: float = 0.0) -> jm.Model:
    """A model of these layers. All are flat, but the first one's bottom may dip, in degrees."""
    built, depth = list[jm.Layer](), 0.0
    for layer in layers:
        depth += layer.thickness
        built.append(jm.Layer(layer.medium(), jm.Plane(depth, 0.0 if built else first_dip)))
    return jm.Model(built)


def with_target_thickness(layers: Layers, thickness: float) -> Layers:
    """The layers with the last one at another thickness (km), and its rock unchanged."""
    *overburden, target = layers
    t0 = target.t0 * thickness / target.thickness
    return (*overburden, target._replace(thickness=thickness, t0=t0))
