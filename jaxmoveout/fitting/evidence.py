"""The sizes and correlation lengths of fields' priors that make the data most probable.

A field is a 3D spline that varies one rock parameter within a layer. With the problem linearized
about a fit, and the whitened Jacobian J of its data, the marginal likelihood Z of priors whose
inverse covariance is Q is given by

    −2·ln Z = χ²_min + ln det(JᵀJ + Q) − ln det Q + a constant

where χ²_min is the least cost with those priors. The eigenvectors of Q are cosines, whatever the
size and the lengths θ. Let q_k(θ) be its eigenvalues, and u_k ± √c_k the fitted amplitudes. Then

    Σ q_k(θ)·u_k² − γ_k·ln q_k(θ),    γ_k = 1 − q_k·c_k for the priors of the fit

has the same gradient as −2·ln Z at those priors. So minimizing it and fitting again, in turn, leads
to the likeliest priors. That is the iteration of MacKay (1992), and it needs no determinant.
"""

import numpy as np

from jaxmoveout.base.errors import InputError
from jaxmoveout.earth.fields import Field
from jaxmoveout.earth.model import named_fields_of
from jaxmoveout.fitting.result import Result
from jaxmoveout.inverse.setup import Setup
from jaxmoveout.parameters.priors import velocity_scale
from jaxmoveout.parameters.random_fields import LONGEST_LENGTH, RandomField

LEAST_GAIN = 1.0  # a smaller gain in −2·ln Z is no evidence for other priors
STD_RANGE = 0.1, 10.0  # times the standard deviation of the round before
SHORTEST, LONGEST = 0.5, 2.0  # correlation lengths: in cells, and in the field's whole extent


def estimable_fields(setup: Setup) -> dict[str, np.ndarray]:
    """For each field whose control values are all free, their indices in the vector x of free
    parameters. It raises `InputError` if there is no such field.
    """
    names, fields = setup.parameters.names, {}
    for name in setup.resolved.random_fields:
        places = [
            index for index, parameter in enumerate(names) if parameter.startswith(f"{name}.")
        ]
        if len(places) == np.prod(named_fields_of(setup.resolved.model)[name].shape):
            fields[name] = np.array(places)
    if not fields:
        raise InputError("`estimate_priors` needs a field whose nodes are all free")
    return fields


def with_likelier_priors(result: Result, setup: Setup) -> Setup | None:
    """The ``setup`` with its fields' priors after one more round of MacKay's iteration, from the
    fitted values and the covariance of ``result``.

    It is None if the priors have settled: after the first round, if the estimate of −2·ln Z would
    fall by no more than `LEAST_GAIN`.
    """
    from scipy.fft import dctn

    parameters, priors, gain = setup.parameters, {}, 0.0
    place = {name: index for index, name in enumerate(parameters.layout.names)}
    values, numbers = np.asarray(result.feasibility.values), parameters.all_numbers(result.x)
    root = result.feasibility._covariance_root() / result.error_scale
    for name, controls in estimable_fields(setup).items():
        field, old = named_fields_of(setup.resolved.model)[name], setup.resolved.random_fields[name]
        places, factors, offset = velocity_scale(setup.resolved, name, place)
        scale = np.asarray(numbers)[places] @ factors + offset
        # The first row gives the amplitudes u, and the others their variances c.
        rows = np.vstack([values[controls], root[:, controls]]) / scale
        rows[0] -= np.asarray(parameters.start_values)[controls]
        amplitudes = dctn(rows.reshape(-1, *field.shape), axes=(1, 2, 3), norm="ortho")
        squares = amplitudes.reshape(len(rows), -1) ** 2
        determined = 1 - old.precisions(field) * squares[1:].sum(0)
        priors[name], field_gain = _likeliest_prior(field, old, squares[0], determined)
        gain += field_gain
    is_first = not any("has the estimated prior" in note for note in setup.assumptions)
    return setup.with_random_fields(priors) if gain > LEAST_GAIN or is_first else None


def _likeliest_prior(
    field: Field, old: RandomField, squares: np.ndarray, determined: np.ndarray
) -> tuple[RandomField, float]:
    """The prior that minimizes Σ q·u² − γ·ln q, and how much lower than ``old`` it makes that.

    ``squares`` holds u², and ``determined`` holds γ: how far the data determine each amplitude,
    from 0 to 1. The standard deviation stays within the factors `STD_RANGE` of the old one, and
    each correlation length between half a cell and twice the field's extent, up to
    `LONGEST_LENGTH`.
    """
    from scipy.optimize import minimize

    def prior(logarithms: np.ndarray) -> RandomField:
        std, *lengths = np.exp(logarithms).tolist()
        return RandomField(std, tuple(lengths))

    def cost(logarithms: np.ndarray) -> float:
        precisions = prior(logarithms).precisions(field)
        return float(precisions @ squares - determined @ np.log(precisions))

    start, nodes = np.log([old.std, *old.length]), np.array(field.shape)
    lengths = np.c_[
        SHORTEST * field.cells, np.minimum(LONGEST * nodes * field.cells, LONGEST_LENGTH)
    ]
    lengths = np.where(nodes[:, None] > 1, lengths, np.array(old.length)[:, None])
    bounds = np.log(np.vstack([old.std * np.array(STD_RANGE), lengths]))
    best = minimize(cost, np.clip(start, *bounds.T), method="L-BFGS-B", bounds=bounds)
    return prior(best.x), cost(start) - best.fun
