"""Why a medium cannot exist, in words."""

import numpy as np

from jaxmoveout.base.errors import InputError
from jaxmoveout.media.isotropic import is_fluid
from jaxmoveout.media.medium import Medium, Tsvankin
from jaxmoveout.media.moduli import moduli
from jaxmoveout.media.packing import elasticity
from jaxmoveout.media.registry import has_symmetry_axis, kind_of
from jaxmoveout.media.roles import STIFFNESS, number, roles


def check_medium(medium: Medium, name: str = "the medium") -> None:
    """Raise `InputError` unless a medium has finite numbers, valid axes and a stable stiffness.

    The message calls it ``name``, and gives the cause. Its values must be concrete, not traced.
    """
    if cause := _number_error(medium) or _orientation_error(medium) or _stability_error(medium):
        raise InputError(f"{name}: {cause}")


def _number_error(medium: Medium) -> str | None:
    """A message if a field is not finite or a stiffness is malformed, and otherwise None."""
    for name, role in roles(kind_of(medium).cls).items():
        if (value := getattr(medium, name)) is None:
            continue
        value = np.asarray(value, float)
        if not np.isfinite(value).all():
            return f"{name} is not a finite number"
        if role is STIFFNESS and (cause := _voigt_error(value)):
            return cause
    return None


def _orientation_error(medium: Medium) -> str | None:
    """A message if the angles or the rotation matrix do not fix the axes, and otherwise None."""
    rotation = getattr(medium, "rotation", None)
    if rotation is None:
        if not has_symmetry_axis(medium) and abs(float(number(medium, "tilt"))) > 90 - 1e-6:
            return "at a tilt of 90° or more x1_azimuth fixes nothing; give a rotation matrix"
        return None
    if any(getattr(medium, a) is not None for a in ("tilt", "tilt_azimuth", "x1_azimuth")):
        return "give either rotation or the angles tilt, tilt_azimuth and x1_azimuth, not both"
    rotation = np.asarray(rotation, float)
    if rotation.shape != (3, 3) or np.abs(rotation.T @ rotation - np.eye(3)).max() > 1e-6:
        return "rotation must be 3 x 3 with columns orthonormal to 1e-6"
    return None


def _voigt_error(matrix: np.ndarray) -> str | None:
    """A message unless a stiffness is 6 x 6 and either symmetric or upper triangular."""
    if matrix.shape != (6, 6):
        return f"stiffness must be 6 x 6, not of shape {matrix.shape}"
    mismatch = np.abs(matrix - matrix.T)
    if np.tril(matrix, -1).any() and mismatch.max() > 1e-6 * np.abs(matrix).max():
        i, j = np.unravel_index(mismatch.argmax(), (6, 6))
        return f"stiffness is not symmetric: c{i + 1}{j + 1} differs from c{j + 1}{i + 1}"
    return None


def _stability_error(medium: Medium) -> str | None:
    """A message that names the cause if the stiffness is not real and positive definite.

    It is None for stable rock and for a fluid.
    """
    given = elasticity(medium)
    if not isinstance(given, Tsvankin):
        return _definiteness_error(np.asarray(given), "check the off-diagonal constants")
    values = dict(zip(Tsvankin._fields, map(float, given), strict=True))
    c, physical = moduli(Tsvankin(**values))
    if physical or (is_fluid(medium) and values["vp0"] > 0):
        return None
    if values["vs0"] == 0 < values["vp0"]:
        return "vs0 = 0 is a fluid, which has no anisotropy; for P waves in rock, vp0/2 will do"
    called = {name: name for name in values} | dict(kind_of(medium).names)
    if not 0 < values["vs0"] < values["vp0"]:
        return "0 < vs0 < vp0 must hold, but vs0 = {vs0:g} and vp0 = {vp0:g}".format(**values)
    for name in "epsilon1", "epsilon2", "gamma1", "gamma2":
        if values[name] <= -0.5:
            return f"not positive definite: {called[name]} = {values[name]:g} must exceed -0.5"
    planes = {"delta1": (c.c33, c.c44), "delta2": (c.c33, c.c55), "delta3": (c.c11, c.c66)}
    for name, (axial, shear) in planes.items():
        if shear >= axial:
            return f"not positive definite: {called['gamma1']} makes a shear wave outrun the P wave"
        delta = values[name]
        least = (shear / axial - 1) / 2
        if delta < least:
            cause = f"{called[name]} = {delta:g} belongs to no real stiffness"
            return f"{cause}; it must exceed {least:.4g}"
    remedy = "vs0 or a delta or gamma is too large for vp0 and epsilon"
    if not any(given[2:]):
        remedy = "vs0 must be below 0.866·vp0"
    return _definiteness_error(np.asarray(c.voigt), remedy)


def _definiteness_error(matrix: np.ndarray, remedy: str) -> str | None:
    """A message that ends in ``remedy`` if a stiffness is not positive definite, or else None."""
    least = np.linalg.eigvalsh(matrix)[0]
    if least > 0:
        return None
    return f"not positive definite (the stiffness has an eigenvalue of {least:.3g}): {remedy}"
