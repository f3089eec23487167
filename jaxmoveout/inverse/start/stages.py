"""Parts of a problem, made easy so that a search can try many starts on them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmoveout.inverse.fitting import Fitter
from jaxmoveout.inverse.terms import RayTerm, Term
from jaxmoveout.media.roles import ANISOTROPY, AXIAL_P_VELOCITY, DELTA, EPSILON, VELOCITY
from jaxmoveout.parameters.naming import role_of
from jaxmoveout.parameters.priors import Priors

ROUGH_STEPS, ROUGH_SLACK = 40, 0.003
PULLED = ANISOTROPY, DELTA, EPSILON, VELOCITY, AXIAL_P_VELOCITY
PULL = 0.3  # as a prior of 0.33 in ε, or 33 % in a velocity


class Stage(NamedTuple):
    """Its data are the problem's at ``places``, and then ``centres``."""

    fitter: Fitter
    places: np.ndarray
    centres: np.ndarray

    def observed(self, whole: np.ndarray) -> np.ndarray:
        return np.hstack([whole[:, self.places], np.tile(self.centres, (len(whole), 1))])


def whole_stage(fitter: Fitter) -> Stage:
    return Stage(fitter, np.arange(len(fitter.objective.weight)), np.zeros(0))


def rough_stage(fitter: Fitter) -> Stage:
    """All of a problem, but each fit ends early."""
    objective = fitter.objective
    rough = replace(objective, max_steps=min(objective.max_steps, ROUGH_STEPS), slack=ROUGH_SLACK)
    return whole_stage(fitter._replace(objective=rough))


def pulled_stage(fitter: Fitter, used: np.ndarray) -> Stage:
    """With only the data that are ``used``; rays that are not needed are not traced.

    A slight pull to the start keeps what those cannot resolve from running off to absurd rock.
    """
    system, objective = fitter.system, fitter.objective
    parameters, terms, kept = system.parameters, list[Term](), np.ones(len(used), bool)
    for term, own, keep in zip(system.terms, system.split(used), system.split(kept), strict=True):
        if isinstance(term, RayTerm) and not system.rebuilt:
            rows = np.asarray(own.reshape(len(term.shift), -1).any(0))
            keep[:] = np.tile(rows, len(term.shift))
            terms += [term.restricted(rows)] if rows.any() else []
        else:
            terms.append(term)
    sizes = tuple(int(keep.sum()) for keep in system.split(kept) if keep.any())
    of_rock = np.array([role_of(name) in PULLED for name in parameters.names])
    pulled = np.flatnonzero(of_rock & objective.free)
    places, factors = system.priors
    first = np.arange(places.shape[1]) == 0
    priors = Priors(
        np.vstack([places, np.outer(np.array(parameters.free)[pulled], first)]),
        np.vstack([factors, np.outer(np.ones(len(pulled)), first)]),
    )
    objective = replace(
        objective,
        weight=np.r_[(objective.weight * used)[kept], PULL / parameters.scale[pulled]],
        robust=np.r_[objective.robust[kept], np.zeros(len(pulled), bool)],
    )
    system = replace(system, terms=tuple(terms), sizes=sizes, priors=priors)
    centres = np.asarray(parameters.start_values)[pulled]
    return Stage(fitter._replace(system=system, objective=objective), np.flatnonzero(kept), centres)
