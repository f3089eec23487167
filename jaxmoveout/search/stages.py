"""Stages: variants of a problem that are easier to fit, or that keep a fit within physical rock.

The vector x holds the free parameters, each divided by its natural scale. A margin is a ratio that
says how far a medium is from a limit of valid rock, such as elastic stability, and is 0 at that
limit. `margins_of` defines them.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.earth.model import named_media
from jaxmoveout.inverse.system import System
from jaxmoveout.inverse.terms import PriorTerm, RayTerm, Term
from jaxmoveout.media.medium import Symmetry
from jaxmoveout.media.modes import S1, S2
from jaxmoveout.media.moduli import MARGIN_COUNT, SPLITTING_MARGIN
from jaxmoveout.media.roles import ANISOTROPY, AXIAL_P_VELOCITY, DELTA, EPSILON, VELOCITY
from jaxmoveout.numerics.arrays import AnyArray, namespace
from jaxmoveout.numerics.pytree import pytree
from jaxmoveout.parameters.naming import owner, role_of
from jaxmoveout.parameters.slots import Slots
from jaxmoveout.solver.fitter import Fitter

ROCK_ROLES = ANISOTROPY, DELTA, EPSILON, VELOCITY, AXIAL_P_VELOCITY
BARRIER_WIDTHS = 0.1, 0.005  # the wide one allows long steps, and the narrow one nears the limit


class Stage(NamedTuple):
    """A variant of a problem for the search to fit: with fewer data, a further term or fewer steps.

    Its data are the problem's at ``places``, followed by ``centres``, those of any added terms.
    """

    fitter: Fitter[System]
    places: np.ndarray | slice = slice(None)
    centres: np.ndarray = np.zeros(0)
    layer: float = np.inf  # the deepest that it fits, if it leaves deeper events out

    def observed(self, whole: np.ndarray) -> np.ndarray:
        """The stage's data (fits, its data), from the ``whole`` problem's (fits, data)."""
        return np.hstack([whole[:, self.places], np.tile(self.centres, (len(whole), 1))])

    def rough(self, steps: float = 40, slack: float = 0.003) -> "Stage":
        """The stage with fits that take at most ``steps``, and may end with a fraction ``slack`` of
        their cost still to gain.
        """
        stopping = self.fitter.stopping
        stopping = stopping._replace(max_steps=int(min(stopping.max_steps, steps)), slack=slack)
        return self._replace(fitter=self.fitter._replace(stopping=stopping))

    def regularized(self, std: float = 1 / 0.3) -> "Stage":
        """The stage with a weak prior on the rock about the start, so that what the data miss stays
        plausible.

        Its ``std`` is in natural scales: by default 0.33 in ε, or 33 % of a velocity.
        """
        parameters = self.fitter.system.parameters
        has_prior = np.array([role_of(name) in ROCK_ROLES for name in parameters.names])
        has_prior &= self.fitter.objective.free
        places = np.array(parameters.free)[has_prior, None]
        sigma, centres = std * parameters.scale[has_prior], parameters.start_values[has_prior]
        return self._with_term(
            PriorTerm(places, np.ones(places.shape)), centres, sigma, has_prior[has_prior]
        )

    def with_barrier(self, width: float) -> "Stage":
        """The stage with a `Barrier` of this width. A fit nears it by tiny gains, so a flat cost
        does not stop the fit.
        """
        system, stopping = self.fitter.system, self.fitter.stopping._replace(flat_part=0.0)
        assert system.slots is not None
        stage = self._replace(fitter=self.fitter._replace(stopping=stopping))
        used = _active_margins(system).ravel()
        return stage._with_term(Barrier(system.slots, width), 0.0 * used, 1 + 0.0 * used, used)

    def _with_term(self, term: Term, centres: AnyArray, sigma: AnyArray, used: AnyArray) -> "Stage":
        """The stage with a further term, whose data are ``centres`` ± ``sigma`` where ``used``.
        They are independent, and no robust loss applies to them.
        """
        system, objective = self.fitter.system.with_term(term, len(sigma)), self.fitter.objective
        noise = objective.noise.appended(sigma, used)
        robust = np.r_[objective.robust, sigma < 0]  # false for all of the new data
        objective = replace(objective, noise=noise, robust=robust)
        fitter = self.fitter._replace(system=system, objective=objective)
        return self._replace(fitter=fitter, centres=np.r_[self.centres, centres])


@pytree
class Barrier(Term):
    """A logarithmic barrier at the limits of physical rock. Each margin of each medium gives

        residual = ln(width/margin)

    where the margin is under the width, and otherwise zero.
    """

    slots: Slots
    width: float

    def __call__(self, numbers: AnyArray, _: None = None) -> tuple[Array, Array]:
        """The residuals (margins · media,) for all of one model's numbers, and statuses of zero."""
        margins = self.slots.filled(numbers[None]).media.margins().ravel()
        return jnp.asarray(_height(margins, self.width)), jnp.zeros(len(margins), jnp.int32)


def barrier_heights(system: System, x: np.ndarray) -> np.ndarray:
    """The residuals ln(width/margin) of the narrowest barrier at x (fits, free), as
    (fits, margins, media).

    They are zero where a margin exceeds the width, and where the barrier does not apply, as in a
    medium that is held.
    """
    if system.slots is None or not len(x):
        return np.zeros((len(x), MARGIN_COUNT, 0))
    numbers = np.array([system.parameters.all_numbers(one) for one in x])
    with np.errstate(all="ignore"):
        margins = np.asarray(system.slots.filled(numbers).media.margins())
    margins = margins.reshape(len(margins), -1, len(x)).transpose(2, 0, 1)
    return np.asarray(_height(margins, BARRIER_WIDTHS[-1])) * _active_margins(system)


def _height(margins: AnyArray, width: float) -> AnyArray:
    """The barrier's residual ln(width/margin), which is zero where a margin exceeds the width."""
    xp = namespace(margins)
    return xp.log(width / xp.clip(margins, 1e-300, width))


def _active_margins(system: System) -> np.ndarray:
    """Which margins (margins, media) the barrier applies to: those of media that a fit can change.

    The margin between S1 and S2 counts only if the data have those waves, and the medium has mirror
    planes and a free anisotropy.
    """
    assert system.slots is not None
    parameters, packed = system.parameters, system.slots.places.media
    model = parameters.layout.unflatten(parameters.numbers)
    media, names = list(named_media(model)), parameters.names
    moving = np.isin(media, [owner(name) for name in names])
    shearing = np.isin(media, [owner(name) for name in names if role_of(name) is ANISOTROPY])
    mirrored = np.array([kind.symmetry == Symmetry.MIRRORED for kind in packed.kinds])[packed.kind]
    rays = [term for term in system.terms if isinstance(term, RayTerm)]
    split = any(np.isin(term.route.modes, (S1, S2)).any() for term in rays)
    watched = np.tile(moving, (MARGIN_COUNT, 1))
    watched[SPLITTING_MARGIN] &= mirrored & shearing & split
    return watched
