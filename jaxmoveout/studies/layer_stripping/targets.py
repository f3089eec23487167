"""Model 1 of Wang and Tsvankin (2009), with a dipping or a curved bottom to its last layer.

That layer is the target. Velocity-independent layer stripping (VILS) finds the traveltimes within
it from the reflections off its top and bottom, and needs only the overburden to be flat.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

import jaxmoveout as jm
from jaxmoveout.studies.layer_stripping import charts
from jaxmoveout.studies.layer_stripping.models import BOTTOM, MODEL_1, TOP, build
from jaxmoveout.studies.layer_stripping.processing import Method, spread_of
from jaxmoveout.studies.report import Report

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STEP = 0.05  # km, between midpoints and between offsets
MIDPOINTS = STEP * np.arange(-10, 11)
OFFSETS = STEP * np.arange(1, 61)
TIME_ERROR = 0.002  # s, for the standard deviations alone; the times are exact
TARGET = MODEL_1[-1]
OVERBURDEN = sum(layer.thickness for layer in MODEL_1[:TOP])  # km


class Shape(NamedTuple):
    """The target's thickness is that of model 1, plus slope·x + bend·x²."""

    name: str
    slope: float = 0.0
    bend: float = 0.0  # 1/km

    def layer(self, top: float) -> jm.Layer:
        """The target layer with this shape, for a level top at a depth in km."""
        depths = [[top + TARGET.thickness], [self.slope], [self.bend]]
        return jm.Layer(TARGET.medium(), jm.Polynomial(np.array(depths)))

    def buried(self) -> jm.Model:
        """The model of the target under the overburden of model 1."""
        return jm.Model([*build(MODEL_1).layers[:TOP], self.layer(OVERBURDEN)])

    def alone(self) -> jm.Model:
        """The model of the target alone, with its top at the surface."""
        return jm.Model([self.layer(0.0)])


FLAT = Shape("flat")
DIPPING = Shape("15° dip", slope=float(np.tan(np.radians(15))))
CURVED = Shape("anticline", slope=0.1, bend=0.15)


def dipping_and_curved(realizations: int) -> Iterator[Report]:
    """Wang and Tsvankin (2009): VILS over a dipping and a curved target, beside Dix."""
    time_rows, parameter_rows, by_vils, by_rays = [], [], {}, {}
    for shape in FLAT, DIPPING, CURVED:
        top, bottom = _recorded(shape, TOP), _recorded(shape, BOTTOM)
        interval = _stripped(top, bottom)
        found = np.isfinite(interval["time"])
        interval = interval.select(found)
        central = _midpoint(bottom)[found] == 0
        rays = jm.predict(shape.alone(), interval)["time"]
        errors = 1e6 * np.abs(interval["time"] - rays)
        counts = f"{found.sum()} of {found.size}"
        time_rows.append((shape.name, counts, f"{np.median(errors):.3f}", f"{errors.max():.3f}"))
        by_vils[shape.name], by_rays[shape.name] = interval.select(central), rays[central]
        as_flat = [_as_flat(top, bottom, method) for method in ("dix", "vils")]
        parameter_rows.append((shape.name, *as_flat, _fitted_alone(interval)))
    yield Report(
        "Interval times by VILS, less those of rays in the target alone (microseconds)",
        ["target", "traces", "median", "largest"],
        time_rows,
        [
            "VILS has only the two events' times. Slopes are their differences over 50 m.",
            "A trace is lost if one of its legs is flatter than any in the top's 2 km spread.",
        ],
        {
            "stripping-shared-legs": _shared_legs(CURVED),
            "stripping-interval-times": charts.interval_times(by_vils, by_rays),
        },
    )
    yield Report(
        f"The target's NMO velocity (km/s) / η, which are {TARGET.v1:.2f} / {TARGET.eta1:.3f}",
        ["target", "dix", "vils", "vils_times, then invert"],
        parameter_rows,
        [
            "dix and vils are strip at the central CMP. Both end in a flat layer's moveout.",
            "invert fits one VTI layer and its bottom to the interval times of all CMPs, from a "
            "flat isotropic start, with δ held at 0. It has no model of the overburden.",
            f"The times are exact. The ± are for independent errors of {1000 * TIME_ERROR:g} ms "
            "in the interval times.",
        ],
    )


def _recorded(shape: Shape, reflector: int) -> jm.Table:
    """The exact times of one reflector on a line of CMPs, out to twice its depth in model 1."""
    half = OFFSETS[spread_of(MODEL_1, reflector) + STEP / 2 > OFFSETS] / 2
    x = MIDPOINTS[:, None]
    traces = jm.Table(
        sx=x - half, sy=0.0, rx=x + half, ry=0.0, reflector=reflector, down="P", up="P"
    )
    return jm.Table(traces, time=jm.predict(shape.buried(), traces)["time"])


def _midpoint(times: jm.Table) -> np.ndarray:
    return np.round((times["sx"] + times["rx"]) / 2, 6)


def _on_line(x: np.ndarray) -> np.ndarray:
    """Vectors (n, 2) with these x components and y = 0."""
    return np.stack([x.ravel(), np.zeros(x.size)], axis=1)


def _stripped(top: jm.Table, bottom: jm.Table) -> jm.Table:
    """The times that a survey on the target's top would record, by VILS from the two events.

    ``top`` and ``bottom`` are the times of the two reflections. The bottom's slopes come from
    finite differences along midpoint m and offset h: ∂t/∂s = ½·∂t/∂m − ∂t/∂h and ∂t/∂r = ½·∂t/∂m +
    ∂t/∂h.
    """
    time = bottom["time"].reshape(len(MIDPOINTS), len(OFFSETS))
    by_midpoint, by_offset = np.gradient(time, STEP, edge_order=2)
    found = jm.vils_times(
        source=_on_line(bottom["sx"]),
        receiver=_on_line(bottom["rx"]),
        time=bottom["time"],
        source_slope=_on_line(by_midpoint / 2 - by_offset),
        receiver_slope=_on_line(by_midpoint / 2 + by_offset),
        overburden=top,
    )
    ends = jm.Table(sx=found.source[:, 0], sy=0.0, rx=found.receiver[:, 0], ry=0.0)
    return jm.Table(ends, reflector=1, down="P", up="P", time=found.time)


def _as_flat(top: jm.Table, bottom: jm.Table, method: Method) -> str:
    """The target's NMO velocity and η as text, from stripping the central CMP as if flat."""
    both = jm.Table({name: np.concatenate([top[name], bottom[name]]) for name in top})
    # The central CMP needs its neighbours for the slopes.
    found = jm.strip(both.select(np.abs(_midpoint(both)) < 2.5 * STEP), "eta", method)
    row = found.select((found["layer"] == BOTTOM) & (np.abs(found["x"]) < STEP / 2)).row(0)
    return f"{row['vnmo']:.2f} / {row['eta']:.3f}" if row["status"] == "ok" else "no answer"


def _fitted_alone(interval: jm.Table) -> str:
    """The target's NMO velocity and η as text, from fitting one VTI layer to the interval times.

    The layer's bottom is fitted too, as a parabola. P waves fix the NMO velocity and η, and not the
    depth. So δ is held at 0, which makes those two equal to vp0 and ε. Each comes with its error.
    """
    flat = jm.Polynomial(np.array([[0.45], [0.0], [0.0]]))
    start = jm.Model([jm.Layer(jm.TI(vp0=2.4, vs0=1.2, epsilon=0.0), flat)])
    constraints = jm.Constraints(ties={"layer1.vs0": "0.5 * layer1.vp0"})
    data = jm.Table(interval, sigma_time=TIME_ERROR)
    result = jm.invert(jm.Problem(start, data, constraints=constraints), progress=False)
    value, std = result.values, result.std
    velocity = f"{value['layer1.vp0']:.2f} ± {std['layer1.vp0']:.2f}"
    return f"{velocity} / {value['layer1.epsilon']:.3f} ± {std['layer1.epsilon']:.3f}"


def _shared_legs(shape: Shape) -> "Figure":
    """Draw a long-offset ray to the target's bottom, with the two rays that share its legs."""
    model, ends = shape.buried(), np.array([[-1.5, 0.0], [1.5, 0.0]])
    ray = jm.two_point(model, ends[0], ends[1], BOTTOM)
    interval = jm.vils_times(
        ends[0], ends[1], ray.time, ray.source_slope, ray.receiver_slope, _recorded(shape, TOP)
    )
    far_ends = 2 * np.stack([interval.source, interval.receiver]) - ends
    return charts.shared_legs(model, ray, jm.two_point(model, ends, far_ends, TOP), interval)
