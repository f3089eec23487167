"""The workflow of Wang and Tsvankin (2009): gathers, semblance, and then layer stripping.

The target is the last layer. Its interval moveout comes from the events at its top and bottom, by
velocity-independent layer stripping ("vils"), Dix-type differentiation, or a fit of exact times.
"""

import warnings
from functools import cache
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

import jaxmoveout as jm
from jaxmoveout.studies.layer_stripping.experiments import Experiment, TimeError, no_error
from jaxmoveout.studies.layer_stripping.models import BOTTOM, TOP, Layers, build

Method: TypeAlias = Literal["vils", "dix", "exact"]

METHODS: tuple[Method, ...] = ("vils", "dix", "exact")
SPREAD_TO_DEPTH = 2.0  # the paper's ratio for the bottom, which we take for each event
DURATION = 2.2  # s
MAX_T0_SHIFT = 0.02  # s, how far the scan may move t0


class TargetError(NamedTuple):
    """The largest errors in the target's NMO velocities (%) and in its η. NaN for no answer."""

    velocity: float
    eta: float

    def __str__(self) -> str:
        return "no answer" if np.isnan(self.eta) else f"{self.velocity:.1f} / {self.eta:.3f}"


def is_vti(layers: Layers) -> bool:
    return all(layer.v1 == layer.v2 for layer in layers)


def moveout_of(layers: Layers) -> str:
    """The name of the moveout equation that suits these layers, for `scan` and `strip`."""
    return "eta" if is_vti(layers) else "orthorhombic"


def spread_of(layers: Layers, reflector: int) -> float:
    """The largest offset (km) of a reflector's event, which is twice its depth."""
    return SPREAD_TO_DEPTH * sum(layer.thickness for layer in layers[:reflector])


def offsets(layers: Layers, spread: float) -> np.ndarray:
    """Offset vectors (traces, 2) in km, out to the ``spread``.

    They lie every 50 m on one line for VTI layers, and otherwise every 100 m on a line every 10°.
    """
    step, lines = (0.05, 1) if is_vti(layers) else (0.1, 18)
    distance = step * np.arange(1, round(spread / step) + 1)
    azimuth = np.radians(10.0 * np.arange(lines))[:, None]
    return np.stack([distance * np.cos(azimuth), distance * np.sin(azimuth)], -1).reshape(-1, 2)


def scanned(test: Experiment, top_spread: float | None = None, hold_t0: bool = False) -> jm.Table:
    """The events at the target's top and bottom, each scanned over its own spread.

    The test's time error is added to the bottom event. Each spread is twice the reflector's depth,
    unless ``top_spread`` (km) gives the top's. With ``hold_t0``, the scan keeps the true
    zero-offset times. The table has a row of moveout parameters for each event.
    """
    layers, dip = test.layers, test.first_dip
    top = _event(layers, dip, TOP, top_spread or spread_of(layers, TOP), no_error, hold_t0)
    bottom = _event(layers, dip, BOTTOM, spread_of(layers, BOTTOM), test.error, hold_t0)
    return jm.Table({name: np.concatenate([top[name], bottom[name]]) for name in top})


@cache
def _event(
    layers: Layers, dip: float, reflector: int, spread: float, error: TimeError, hold_t0: bool
) -> jm.Table:
    """Make a synthetic gather of one reflection with a time error, and scan it for its moveout.

    ``dip`` is that of the first layer's bottom, in degrees, and ``spread`` the longest offset in
    km. ``error`` gives the time error (s) at each offset vector. The scan starts from the layers'
    vertical time, and may move t0 by `MAX_T0_SHIFT` unless ``hold_t0``.
    """
    offset = offsets(layers, spread)
    gather = jm.synthetic_gather(
        build(layers, dip),
        offset,
        reflectors=[reflector],
        time_error=error(offset),
        duration=DURATION,
    )
    t0 = sum(layer.t0 for layer in layers[:reflector])
    follow = 0.0 if hold_t0 else MAX_T0_SHIFT
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*have status weak")  # it is reported as no answer
        return jm.scan(gather, moveout_of(layers), [t0], follow=follow, progress=False)


def traced(test: Experiment) -> jm.Table:
    """The exact times of the target's top and bottom as a table, with the test's time error added
    to the bottom's.
    """
    layers = test.layers
    top, bottom = (offsets(layers, spread_of(layers, event)) for event in (TOP, BOTTOM))
    x, y = np.concatenate([top, bottom]).T / 2
    reflector = np.repeat([TOP, BOTTOM], [len(top), len(bottom)])
    traces = jm.Table(sx=-x, sy=-y, rx=x, ry=y, reflector=reflector, down="P", up="P")
    exact = jm.predict(build(layers, test.first_dip), traces)["time"]
    return jm.Table(traces, time=exact + np.concatenate([no_error(top), test.error(bottom)]))


def target_of(table: jm.Table, layers: Layers, method: Method) -> dict[str, float]:
    """The target's velocities and η from layer stripping by one method, named as in `true_target`.

    They are NaN unless the events and the result all have the status ok.
    """
    if np.any(table.get("status", "ok") != "ok"):
        return dict.fromkeys(true_target(layers), np.nan)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "rows with no answer")  # the report says so itself
        found = jm.strip(table, moveout_of(layers), method)
    is_ok = found["status"][-1] == "ok"
    return {name: float(found[name][-1]) if is_ok else np.nan for name in true_target(layers)}


def true_target(layers: Layers) -> dict[str, float]:
    """The true NMO velocities (km/s) and η of the last layer, named as `strip` names them."""
    target = layers[-1]
    if is_vti(layers):
        return dict(vnmo=target.v1, eta=target.eta1)
    return dict(
        vfast=target.v1, vslow=target.v2, eta1=target.eta1, eta2=target.eta2, eta3=target.eta3
    )


def target_error(table: jm.Table, layers: Layers, method: Method) -> TargetError:
    """The largest errors that one method makes in the target's NMO velocities (%) and its η."""
    found, true = target_of(table, layers, method), true_target(layers)
    velocities = [100 * (found[name] / true[name] - 1) for name in true if name.startswith("v")]
    etas = [found[name] - true[name] for name in true if name.startswith("eta")]
    return TargetError(float(np.abs(velocities).max()), float(np.abs(etas).max()))
