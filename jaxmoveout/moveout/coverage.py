"""What a gather's offsets can and cannot measure."""

import numpy as np

from jaxmoveout.moveout.nonhyperbolic import Coefficients, Form

SHORTEST_SPREAD = 1.2  # the offset-to-depth ratio below which η cannot be told from the velocity
# The least relative singular value of the azimuthal harmonics: that of a 30° range of azimuths.
LEAST_AZIMUTH_COVERAGE = 0.02


def geometry_fault(offset: np.ndarray, form: Form) -> str | None:
    """The reason why offset vectors (traces, 2) cannot determine a form of moveout, or None if they
    can.

    The ``form`` says whether the moveout varies with azimuth, and whether it has a term in η. Any
    form needs enough traces and different offsets. An NMO ellipse needs three azimuths, and an
    azimuthal η four, as judged by the singular values of the azimuthal harmonics.
    """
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
    doubled = 2 * np.arctan2(offset[:, 1], offset[:, 0])
    weight = distance[:, None] ** 2
    harmonics = np.stack([f(k * doubled) for k in (0, 1, 2) for f in (np.cos, np.sin)], 1) * weight
    ellipse, eta = (np.linalg.svd(harmonics[:, :n], compute_uv=False) for n in (4, 6))
    if ellipse[2] < LEAST_AZIMUTH_COVERAGE * ellipse[0]:
        count = "one azimuth" if ellipse[1] < 0.2 * ellipse[0] else "too few azimuths"
        return f"the offsets lie along {count}, and an ellipse needs three; use hyperbola or eta"
    if form.quartic and eta[3] < LEAST_AZIMUTH_COVERAGE * eta[0]:
        return "the orthorhombic equation needs at least four azimuths; use ellipse"
    return None


def line_azimuth(offset: np.ndarray) -> float:
    """The azimuth, from 0 to 180°, of the line along which offset vectors (traces, 2) lie. It is
    NaN if they lie along no one line.
    """
    _, sizes, axes = np.linalg.svd(offset, full_matrices=False)
    azimuth = np.round(np.degrees(np.arctan2(axes[0, 1], axes[0, 0])), 6) % 180
    return float(azimuth) if sizes[-1] < 0.1 * sizes[0] else np.nan


def rough_depth(theta: np.ndarray) -> float:
    """An event's rough depth z = V·t0/2 in km, from its moveout coefficients (8,). The NMO velocity
    stands in for the vertical one.
    """
    c = Coefficients(*theta)
    return float(c.t0 / np.sqrt(np.abs(c.w_mean)) / 2)
