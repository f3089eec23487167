"""A vertical gradient and η both bend the moveout at far offsets, so one can pass for the other."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmoveout.media.gradient import VERTICAL_GRADIENT
from jaxmoveout.media.roles import DELTA, EPSILON
from jaxmoveout.parameters.naming import owner, role_of

WEAKEST = 0.01  # a smaller singular value counts as this, so that null directions stay finite
LEAST_CHANGE, LEAST_CORRELATION = 0.01, 0.5  # in η, for one standard deviation of kz


class TradeOff(NamedTuple):
    name: str  # of kz
    rate: float  # of η with kz, in s
    direction: int  # the singular vector that carries most of it

    def __str__(self) -> str:
        return (
            f"{self.name} trades off against η: eta changes by {0.1 * self.rate:+.2g} for 0.1/s "
            "more of kz. VSP times, or another reflector in the same rock, tell them apart."
        )


def gradient_trade_offs(
    names: Sequence[str], scale: np.ndarray, singular_values: np.ndarray, vectors: np.ndarray
) -> list[TradeOff]:
    """Those that the data leave open. η is taken as ε − δ, in the mean over any symmetry planes."""
    found = []
    for place, name in enumerate(names):
        if role_of(name) is not VERTICAL_GRADIENT:
            continue
        roles = [role_of(other) if owner(other) == owner(name) else None for other in names]
        epsilon, delta = (np.array([role is one for role in roles]) for one in (EPSILON, DELTA))
        of_eta = (1.0 * epsilon - delta) / max(epsilon.sum(), delta.sum(), 1)
        spread = 1 / np.maximum(singular_values, WEAKEST)
        kz, eta = spread * vectors[:, place] * scale[place], spread * (vectors @ (of_eta * scale))
        change = abs(kz @ eta) / np.linalg.norm(kz)
        if change > max(LEAST_CHANGE, LEAST_CORRELATION * np.linalg.norm(eta)):
            found.append(TradeOff(name, kz @ eta / (kz @ kz), int(np.abs(kz * eta).argmax())))
    return found
