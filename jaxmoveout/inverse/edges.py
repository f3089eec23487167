"""Fits whose best model lies at the edge of what rock can be.

Steps that cross such an edge are refused, so a fit that meets one stalls before its other
parameters have settled. It is then carried on with a barrier, along which it can slide:

    residual = ln(width/margin)        where a margin of `media.margins` is under the width

A wide barrier lets it take long steps, and a narrow one then brings it up to the edge.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.earth.model import named_media
from jaxmoveout.inverse.fitting import Fitter
from jaxmoveout.inverse.system import System
from jaxmoveout.inverse.terms import FunctionTerm, RayTerm
from jaxmoveout.media.margins import MARGINS, SPLITTING
from jaxmoveout.media.medium import Symmetry
from jaxmoveout.media.modes import S1, S2
from jaxmoveout.media.roles import ANISOTROPY
from jaxmoveout.numerics.arrays import AnyArray, namespace
from jaxmoveout.numerics.pytree import pytree
from jaxmoveout.parameters.naming import owner, role_of
from jaxmoveout.parameters.slots import Slots
from jaxmoveout.solver.iteration import Fits
from jaxmoveout.solver.stopping import Outcome

WIDE, NARROW = 0.1, 0.005


@pytree
class Barrier(FunctionTerm):
    slots: Slots
    width: float

    def __call__(self, numbers: AnyArray, _: None = None) -> tuple[Array, Array]:
        margins = self.slots.filled(numbers[None]).media.margins().ravel()
        return jnp.asarray(_height(margins, self.width)), jnp.zeros(len(margins), jnp.int32)


def along_edges(fitter: Fitter, fits: Fits, observed: np.ndarray) -> Fits:
    """The fits, with those that an edge has stopped carried on along it."""
    system, objective = fitter.system, fitter.objective
    rows = np.flatnonzero(np.isin(fits.outcome, (Outcome.STALLED, Outcome.STEP_LIMIT)))
    if system.slots is None or not rows.size:
        return fits
    rows = rows[_heights(system, fits.x[rows]).any((1, 2))]
    if not rows.size:
        return fits
    x, end, watched = fits.x[rows], sum(system.sizes), _watched(system).ravel()
    places, sizes = np.full(len(watched), end), (*system.sizes, len(watched))
    weight = np.insert(objective.weight, places, watched)
    objective = replace(objective, weight=weight, robust=np.insert(objective.robust, places, False))
    for width in WIDE, NARROW:
        terms = (*system.terms, Barrier(system.slots, width))
        held = fitter._replace(
            system=replace(system, terms=terms, sizes=sizes), objective=objective
        )
        found = held.fit(x, np.insert(observed[rows], places, 0.0, axis=1))
        x = found.x
    found.cost[:] -= (_heights(system, found.x) ** 2).sum((1, 2))
    found.present[:] -= watched.sum()
    fits.update(rows, found, (found.outcome == Outcome.CONVERGED) | (found.cost < fits.cost[rows]))
    return fits


def edge_cautions(system: System, x: np.ndarray) -> list[str]:
    if system.slots is None:
        return []
    media = named_media(system.parameters.model(x))
    cautions = []
    for name, heights in zip(media, _heights(system, x[None])[0].T, strict=True):
        if heights[:SPLITTING].any():
            cautions.append(
                f"{name} lies at the edge of physical rock, so its errors are one-sided. "
                "The data ask for more; a prior on its anisotropy would hold it back."
            )
        if heights[SPLITTING]:
            cautions.append(
                f"S1 and S2 all but coincide along the axis of {name}, so its errors may mislead."
            )
    return cautions


def _height(margins: AnyArray, width: float) -> AnyArray:
    xp = namespace(margins)
    return xp.log(width / xp.clip(margins, 1e-300, width))


def _heights(system: System, x: np.ndarray) -> np.ndarray:
    """The barrier's residuals, (fits, margins, media)."""
    assert system.slots is not None
    numbers = np.array([system.parameters.all_numbers(one) for one in x])
    with np.errstate(all="ignore"):
        margins = np.asarray(system.slots.filled(numbers).media.margins())
    margins = margins.reshape(len(margins), -1, len(x)).transpose(2, 0, 1)
    return np.asarray(_height(margins, NARROW)) * _watched(system)


def _watched(system: System) -> np.ndarray:
    """Which margins (margins, media) count: those of media that a fit can change."""
    assert system.slots is not None
    parameters, packed = system.parameters, system.slots.places.media
    model = parameters.layout.unflatten(parameters.numbers)
    media, names = list(named_media(model)), parameters.names
    moving = np.isin(media, [owner(name) for name in names])
    shearing = np.isin(media, [owner(name) for name in names if role_of(name) is ANISOTROPY])
    mirrored = np.array([kind.symmetry == Symmetry.MIRRORED for kind in packed.kinds])[packed.kind]
    rays = [term for term in system.terms if isinstance(term, RayTerm)]
    split = any(np.isin(term.route.modes, (S1, S2)).any() for term in rays)
    watched = np.tile(moving, (MARGINS, 1))
    watched[SPLITTING] &= mirrored & shearing & split
    return watched
