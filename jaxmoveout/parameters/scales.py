"""The size of a modest change in each parameter: 0.1 in its natural unit.

That is a tenth of a velocity or modulus, 0.1 in an anisotropy coefficient, 0.1 radian in an angle
and a tenth of the model's depth. Solvers damp, and the SVD compares, parameters on these scales.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmoveout.earth.model import Model
from jaxmoveout.parameters.naming import is_stiffness_constant, key, owner

ANGLES = ("dip", "azimuth", "tilt", "tilt_azimuth", "x1_azimuth")
DEPTHS = ("depth", "polynomial", "spline")


def natural_scale(
    model: Any, name: str, numbers: Mapping[str, float], depth: float, width: float
) -> float:
    """``depth`` and ``width`` are the model's and the survey's size in km."""
    if not isinstance(model, Model) or key(name) in ("vp0", "vs0"):
        return 0.1 * (abs(numbers[name]) or 1.0)
    if is_stiffness_constant(name):
        return 0.1 * numbers[f"{owner(name)}.c33"]
    if key(name) == "polynomial":
        power = sum(map(int, re.findall(r"\[(\d+)\]", name)))
        return 0.1 * depth / max(width, depth) ** power
    if key(name) in DEPTHS:
        return 0.1 * depth
    return float(np.degrees(0.1)) if key(name) in ANGLES else 0.1


def model_depth(numbers: Mapping[str, float]) -> float:
    """Roughly that of the deepest interface."""
    levels = [n for n in numbers if key(n) in ("depth", "spline") or n.endswith("mial[0][0]")]
    return max([abs(numbers[name]) for name in levels], default=0.0)
