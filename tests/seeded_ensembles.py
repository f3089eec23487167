"""Ensembles whose values at the first release are kept in stored/realizations-d3c1cc6.json."""

import numpy as np
from common import PAPERS_NOISE, at_origin, isotropic_start, model

import jaxmoveout as jm


def picks_and_a_prior():
    known = jm.Constraints(prior={"layer1.vp0": 0.02})
    problem = jm.Problem(model("tor_single"), at_origin(1), constraints=known, noise=PAPERS_NOISE)
    return jm.ensemble(problem, 70, seed=7, progress=False)


def an_isotropic_start():
    problem = jm.Problem(model("tor_single"), at_origin(1), noise=PAPERS_NOISE)
    start = isotropic_start(model("tor_single"), 1.2)
    return jm.ensemble(problem, 4, seed=1, start=start, progress=False)


def correlated_times():
    half = np.linspace(0.05, 1.0, 8)
    times = dict(sx=-half, sy=0, rx=half, ry=0, reflector=1, down="P", up=[["P"], ["SV"]])
    free = jm.Constraints(free=["layer1.vp0", "layer1.vs0", "layer1.epsilon"])
    noise = "time=0.001,linear=0.002,sine=0.001:3"
    problem = jm.Problem(model("vti_converted"), times, constraints=free, noise=noise)
    return jm.ensemble(problem, 4, seed=2, progress=False)


ENSEMBLES = picks_and_a_prior, an_isotropic_start, correlated_times
