"""The prior of a field: a Gaussian random field of Matérn type about its written values.

A field is a 3D spline that varies one rock parameter within a layer. For the change u of its
control values at the nodes, the inverse covariance has a sparse square root (Lindgren, Rue and
Lindström, 2011):

    (1 − Σ (ℓ_a²/2ν)·∂²/∂x_a²)·u = white noise,    ν = 2 − d/2

for the correlation lengths ℓ along the d axes that have several nodes. Two points that lie ℓ apart
have a correlation of 0.37 to 0.48. The noise is scaled so that the field, which is smoother than
its controls, has the stated standard deviation in the mean over its nodes.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxmoveout.base.errors import InputError
from jaxmoveout.earth.fields import Field
from jaxmoveout.earth.splines import Stencils

USUAL_CELLS = 2.0  # the correlation lengths in node spacings, where a prior states none
LARGEST_STD, LONGEST_LENGTH = 5.0, 100.0  # km/s and km: anything more is in m/s or m


class RandomField(NamedTuple):
    """The prior of one field: its standard deviation and its correlation lengths."""

    std: float  # in the parameter's unit
    length: tuple[float, float, float]  # km, along the grid's axes

    @staticmethod
    def usual(std: float, field: Field) -> "RandomField":
        """The prior with this standard deviation and the default correlation lengths."""
        return RandomField(std, tuple((USUAL_CELLS * field.cells).round(6).tolist()))

    @staticmethod
    def parsed(name: str, given: object, field: Field) -> "RandomField":
        """The checked prior that a user gave: a `std` alone, or a mapping with that and perhaps a
        `length`.
        """
        entries: Mapping = given if isinstance(given, Mapping) else {"std": given}
        try:
            std = float(entries["std"])
            length = entries.get("length", RandomField.usual(std, field).length)
            lengths = np.broadcast_to(np.asarray(length, float), 3)
            is_sound = set(entries) <= {"std", "length"} and np.isfinite([std, *lengths]).all()
        except (KeyError, TypeError, ValueError):
            is_sound = False
        if not is_sound or std <= 0 or (lengths[np.array(field.shape) > 1] <= 0).any():
            raise InputError(
                f"the prior of {name} needs a positive std, and a positive length in km: one, or "
                "one each for x, y and z"
            )
        if lengths.max() > LONGEST_LENGTH or (name.endswith(("vp0", "vs0")) and std > LARGEST_STD):
            raise InputError(f"the prior of {name} looks like the wrong unit: it is in km and km/s")
        return RandomField(std, tuple(lengths.tolist()))

    def stencils(self, field: Field) -> Stencils:
        """The root of the inverse covariance, as a 7-point finite-difference stencil at each node.

        Each row has unit variance under the prior. The field's slope is zero across its edges.
        """
        shape, weights = field.shape, self._weights(field)
        index = np.indices(shape).reshape(3, -1)
        moves = np.vstack([np.zeros(3, int), np.eye(3, dtype=int), -np.eye(3, dtype=int)])
        places = np.ravel_multi_index(
            tuple(index[:, :, None] + moves.T[:, None]), shape, mode="clip"
        )
        factors = np.r_[1 + 2 * weights.sum(), -weights, -weights] / self._noise(field)
        return Stencils(places, np.tile(factors, (len(places), 1)))

    def precisions(self, field: Field) -> np.ndarray:
        """The inverse covariance's eigenvalues, in the order of a discrete cosine transform."""
        return (self._eigenvalues(field) / self._noise(field)) ** 2

    def described(self, name: str, field: Field, kind: str) -> str:
        """A sentence on the prior of the field ``name``, whose ``kind`` is a word such as
        "default".
        """
        by_axis = zip(self.length, "xyz", field.shape, strict=True)
        lengths = ", ".join(
            f"{length:.3g} km along {axis}" for length, axis, nodes in by_axis if nodes > 1
        )
        size = f"{name} has the {kind} prior: ± {self.std:.3g}"
        return f"{size}, correlated over {lengths}." if lengths else f"{size}."

    def _weights(self, field: Field) -> np.ndarray:
        """The weight (ℓ/spacing)²/2ν of the second difference along each axis; 0 with one node."""
        several = np.array(field.shape) > 1
        cells = np.where(several, field.cells, np.inf)
        return (np.array(self.length) / cells) ** 2 / (4 - several.sum())

    def _noise(self, field: Field) -> float:
        """The standard deviation of the white noise that gives the field its stated ``std``:

            std/√(mean of (b/λ)² over all wavenumbers)

        λ is the operator's eigenvalue, and b = Π (2 + cos(π·k/n))/3 over the three axes is the
        factor by which the cubic B-spline smooths that wavenumber.
        """
        smoothing = ((2 + _cosines(field)) / 3).prod(1)
        return self.std / np.sqrt(np.mean((smoothing / self._eigenvalues(field)) ** 2))

    def _eigenvalues(self, field: Field) -> np.ndarray:
        """The eigenvalues of the operator 1 − Σ (ℓ²/2ν)·∂²/∂x² on the nodes, one for each
        wavenumber: 1 + 2·Σ w·(1 − cos(π·k/n)), summed over the axes with their `_weights` w.
        """
        return 1 + 2 * (1 - _cosines(field)) @ self._weights(field)


def _cosines(field: Field) -> np.ndarray:
    """cos(π·k/n) as (nodes, 3), for the wavenumber index k along each axis of n nodes.

    The operator's eigenvectors are cosines, whose phase grows by π·k/n over one cell.
    """
    return np.cos(np.pi * np.indices(field.shape).reshape(3, -1).T / field.shape)
