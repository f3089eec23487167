"""An event's time near a source-receiver pair, as a polynomial in the displacements from it."""

from typing import NamedTuple

import numpy as np


class TimePolynomial(NamedTuple):
    """A time t = Σ_k c_k·Π_j m_j^p_kj in s, for displacements m in km from a pair.

    The displacements are called moves. They are those of the source and the receiver along the line
    and then across it, or the one distance along an RTM gather.
    """

    powers: np.ndarray  # p, (terms, moves)
    coefficients: np.ndarray  # c, (terms,)

    def terms(self, moves: np.ndarray) -> np.ndarray:
        """The design matrix (traces, terms) of monomials, for displacements (traces, moves)."""
        raised = moves[:, :, None] ** np.arange(self.powers.max() + 1)
        return raised[:, np.arange(moves.shape[1]), self.powers].prod(-1)

    def at(self, moves: np.ndarray) -> np.ndarray:
        """The times (traces,) in s, at displacements (traces, moves)."""
        return self.terms(moves) @ self.coefficients

    def term(self, *power: int) -> np.ndarray:
        """A vector (terms,) that picks one coefficient. Powers left off the end are zero."""
        whole = np.pad(power, (0, self.powers.shape[1] - len(power)))
        return (self.powers == whole).all(1).astype(float)


class TrackedEvent(NamedTuple):
    """An event's time polynomial as fitted to the traces, with its errors and its quality."""

    surface: TimePolynomial
    covariance: np.ndarray  # of its coefficients
    length: float  # km, over which the event bends
    by_envelope: bool  # whether the phase turned so much that the envelope gave the times
    peak_error: float  # s: how far the wavelet's peak may lie from the arrival
    snr: float  # the wavelet's power in the median trace, over that of the noise
    relative_power: float  # that power in the nearest traces, over that in the strong ones
    freedom: float  # degrees of freedom: the traces less the coefficients that they fix

    def sigma(self, gradient: np.ndarray) -> float:
        """The standard deviation of a quantity that has this gradient over the coefficients."""
        return float(np.sqrt(gradient @ self.covariance @ gradient))
