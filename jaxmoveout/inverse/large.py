"""A system with many parameters and many data, linearized sparsely on the host."""

from collections.abc import Callable
from functools import partial

import numpy as np

from jaxmoveout.inverse.system import STEPS_IN_A_FIT, System
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.devices import LONG_JOB
from jaxmoveout.numerics.parallel import on_cores
from jaxmoveout.numerics.sparse import sparse_rows
from jaxmoveout.solver.accumulation import SparseRows, Sums, accumulate
from jaxmoveout.solver.marquardt import Point, Trial
from jaxmoveout.solver.objective import Objective


def sparse_pieces(
    system: System, x: np.ndarray, wanted: AnyArray
) -> list[Callable[[], SparseRows]]:
    """Functions that give the ``wanted`` data's rows, and some more, over the scaled numbers."""
    numbers, tangents = system.parameters.linearize_sparsely(x)
    firsts, pieces = np.cumsum([0, *system.sizes]), list[Callable[[], SparseRows]]()
    for term, first, size in zip(system.terms, firsts, system.sizes, strict=False):
        # A well beside a survey is not worth an optimized program of its own.
        long_job = system.long_job and size * STEPS_IN_A_FIT > LONG_JOB
        for data, linearize in term.pieces(size, long_job):
            if wanted[first + data].any():
                rows = partial(linearize, numbers, tangents, long_job)
                pieces.append(partial(_placed, first + data, rows))
    places, factors = system.priors
    if len(places):
        jacobian = sparse_rows(np.asarray(factors), np.asarray(places), len(numbers)) @ tangents
        values, status = system.priors.of(numbers[None])[0], np.zeros(len(places), np.int32)
        data = firsts[-1] + np.arange(len(places))
        pieces.append(partial(SparseRows, data, np.asarray(values), status, jacobian))
    return pieces


def normal_equations(
    system: System, objective: Objective, x: np.ndarray, observed: np.ndarray
) -> Sums:
    """Over x."""
    sums = accumulate(objective, sparse_pieces(system, x, objective.weight > 0), observed)
    return sums_over_x(system, sums, x)


def sums_over_x(system: System, sums: Sums, x: np.ndarray) -> Sums:
    """From sums over the scaled numbers, and perhaps over further unknowns after them."""
    over_x = partial(system.parameters.over_x, x=x[None])
    normal = over_x(over_x(sums.normal[None]).swapaxes(1, 2)).swapaxes(1, 2)[0]
    gradient = over_x(sums.gradient[None, None])[0, 0]
    return sums._replace(gradient=np.asarray(gradient), normal=np.asarray(normal))


def sparse_trial(
    system: System, objective: Objective, x: np.ndarray, observed: np.ndarray
) -> Trial:
    """For a single lane."""
    sums = normal_equations(system, objective, x[0], observed[0])
    gradient, normal, _, _, present, misfits = (array[None] for array in sums)
    admissible = system.admissible(system.parameters.all_numbers(x[0])[None])
    return Trial(Point(x, misfits.sum(1), gradient, normal, present), misfits, admissible)


def whole_jacobian(system: System, objective: Objective, x: np.ndarray) -> np.ndarray:
    """(data, free) over x, with zeros where there is no ray."""
    jacobian = np.zeros((len(objective.weight), len(x)))
    for rows in on_cores(lambda piece: piece(), sparse_pieces(system, x, objective.weight > 0)):
        jacobian[rows.data] = rows.jacobian.toarray()
    return np.asarray(system.parameters.over_x(jacobian[None], x[None])[0])


def _placed(data: np.ndarray, rows: Callable[[], tuple]) -> SparseRows:
    return SparseRows(data, *rows())
