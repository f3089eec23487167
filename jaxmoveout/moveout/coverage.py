"""What a gather's offsets can and cannot measure."""

import numpy as np

from jaxmoveout.moveout.nonhyperbolic import Coefficients, Form

SHORTEST_SPREAD = 1.2  # offset over depth, below which η cannot be told from the velocity
NARROWEST = 0.02  # relative singular value: that of azimuths spread over about 30°


def geometry_fault(offset: np.ndarray, form: Form) -> str | None:
    """Why offset vectors (traces, 2) cannot give a form of moveout, if they cannot."""
    distance = np.hypot(*offset.T)
    if not distance.max(initial=0) > 0:
        return "every offset is zero, so there is no moveout"
    if np.ptp(distance) < 0.05 * distance.max():
        return "every trace has the same offset, so there is no moveout"
    if len(np.unique(np.round(distance / distance.max(), 3))) < 2 + form.quartic:
        return "η needs at least three different offsets"
    if len(distance) <= form.free.sum():
        return f"{len(distance)} traces are too few for this moveout"
    if not form.azimuthal:
        return None
    doubled, weight = 2 * np.arctan2(offset[:, 1], offset[:, 0]), distance[:, None] ** 2
    harmonics = np.stack([f(k * doubled) for k in (0, 1, 2) for f in (np.cos, np.sin)], 1) * weight
    ellipse, eta = (np.linalg.svd(harmonics[:, :n], compute_uv=False) for n in (4, 6))
    if ellipse[2] < NARROWEST * ellipse[0]:
        count = "one azimuth" if ellipse[1] < 0.2 * ellipse[0] else "too few azimuths"
        return f"the offsets lie along {count}, and an ellipse needs three; use hyperbola or eta"
    if form.quartic and eta[3] < NARROWEST * eta[0]:
        return "the orthorhombic equation needs at least four azimuths; use ellipse"
    return None


def line_azimuth(offset: np.ndarray) -> float:
    """In degrees; NaN unless the offsets lie along one line."""
    _, sizes, axes = np.linalg.svd(offset, full_matrices=False)
    azimuth = np.round(np.degrees(np.arctan2(axes[0, 1], axes[0, 0])), 6) % 180
    return float(azimuth) if sizes[-1] < 0.1 * sizes[0] else np.nan


def rough_depth(theta: np.ndarray) -> float:
    """z = V·t0/2 in km, with the NMO velocity for the vertical one."""
    c = Coefficients(*theta)
    return float(c.t0 / np.sqrt(np.abs(c.w_mean)) / 2)
