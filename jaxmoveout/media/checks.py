"""Why a medium cannot exist, in words."""

import dataclasses

import numpy as np

from jaxmoveout.base.errors import InputError
from jaxmoveout.media.moduli import local_stiffness
from jaxmoveout.media.symmetries import (
    TI,
    Anisotropic,
    Medium,
    has_symmetry_axis,
    number,
    tsvankin_numbers,
)


def check_medium(medium: Medium, name: str = "the medium") -> None:
    """Raise `InputError` with the cause unless the medium is stable. Needs concrete values."""
    cause = _number_fault(medium) or _orientation_fault(medium)
    if not cause:
        general = isinstance(medium, Anisotropic)
        cause = _stiffness_fault(medium) if general else _parameter_fault(medium)  # type: ignore[arg-type]
    if cause:
        raise InputError(f"{name}: {cause}")


def _number_fault(medium: Medium) -> str | None:
    for field in dataclasses.fields(medium):
        if not np.isfinite(np.asarray(number(medium, field.name), float)).all():
            return f"{field.name} is not a finite number"
    return None


def _orientation_fault(medium: Medium) -> str | None:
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


def _stiffness_fault(medium: Anisotropic) -> str | None:
    matrix = np.asarray(medium.stiffness, float)
    if matrix.shape != (6, 6):
        return f"stiffness must be 6 x 6, not of shape {matrix.shape}"
    mismatch = np.abs(matrix - matrix.T)
    if np.tril(matrix, -1).any() and mismatch.max() > 1e-6 * np.abs(matrix).max():
        i, j = np.unravel_index(mismatch.argmax(), (6, 6))
        return f"stiffness is not symmetric: c{i + 1}{j + 1} differs from c{j + 1}{i + 1}"
    return _indefinite(np.asarray(local_stiffness(medium)), "check the off-diagonal constants")


def _parameter_fault(medium: Medium) -> str | None:
    vp0, vs0, epsilon1, epsilon2, *deltas, gamma1, gamma2 = map(float, tsvankin_numbers(medium))

    def called(name: str) -> str:
        return name.rstrip("12") if isinstance(medium, TI) else name

    if not 0 < vs0 < vp0:
        return f"0 < vs0 < vp0 must hold, but vs0 = {vs0:g} and vp0 = {vp0:g}"
    ratios = {"epsilon1": epsilon1, "epsilon2": epsilon2, "gamma1": gamma1, "gamma2": gamma2}
    for name, value in ratios.items():
        if value <= -0.5:
            return f"not positive definite: {called(name)} = {value:g} must exceed -0.5"
    c33, c55, c11 = vp0**2, vs0**2, vp0**2 * (1 + 2 * epsilon2)
    c66 = c55 * (1 + 2 * gamma1)
    c44 = c66 / (1 + 2 * gamma2)
    planes = zip(deltas, (c33, c33, c11), (c44, c55, c66), strict=True)
    for index, (delta, axial, shear) in enumerate(planes, 1):
        if shear >= axial:
            return f"not positive definite: {called('gamma1')} makes a shear wave outrun the P wave"
        if delta < (least := (shear / axial - 1) / 2):
            name = called(f"delta{index}")
            return f"{name} = {delta:g} belongs to no real stiffness; it must exceed {least:.4g}"
    remedy = "vs0 or a delta or gamma is too large for vp0 and epsilon"
    if not any((epsilon1, epsilon2, *deltas, gamma1, gamma2)):
        remedy = "vs0 must be below 0.866·vp0"
    return _indefinite(np.asarray(local_stiffness(medium)), remedy)


def _indefinite(matrix: np.ndarray, remedy: str) -> str | None:
    least = np.linalg.eigvalsh(matrix)[0]
    if least > 0:
        return None
    return f"not positive definite (the stiffness has an eigenvalue of {least:.3g}): {remedy}"
