"""What is taken for granted of the splines that a start asks for by their spacing."""

import numpy as np

from jaxmoveout.earth.interfaces import Spline
from jaxmoveout.earth.model import named_interfaces
from jaxmoveout.inverse.lines import assumed_level
from jaxmoveout.parameters.constraints import Resolved
from jaxmoveout.parameters.naming import splines_of

DEFAULT_CURVATURE = 0.5  # 1/km


def with_defaults(
    resolved: Resolved, spaced: list[str], smooth: bool
) -> tuple[Resolved, list[str]]:
    """Also the assumptions in words. Some nodes have few rays, and would wander unless smoothed."""
    notes, tied = [], splines_of(resolved.ties)
    lines: dict[float, list[str]] = {}
    for name in spaced:
        spline = named_interfaces(resolved.model)[name]
        assert isinstance(spline, Spline)
        if 1 in (shape := np.asarray(spline.spline).shape):
            azimuth = (spline.x_azimuth or 0.0) + 90 * (shape[0] < shape[1])
            lines.setdefault(azimuth, []).append(name)
    notes += [assumed_level(azimuth, names) for azimuth, names in lines.items()]
    rough = [name for name in spaced if smooth and name not in (*resolved.smoothing, *tied)]
    if rough:
        notes.append(
            f"A curvature of 0 ± {DEFAULT_CURVATURE:g} per km is assumed for {', '.join(rough)}; "
            'prior = { "bottom.curvature" = ... } sets another.'
        )
    smoothing = dict.fromkeys(rough, DEFAULT_CURVATURE) | resolved.smoothing
    return resolved._replace(smoothing=smoothing), notes
