"""The depth of a fitted interface at any place, with its error."""

from dataclasses import replace

import numpy as np

from jaxmoveout.base.errors import InputError
from jaxmoveout.base.table import Table
from jaxmoveout.data.datasets import dataset
from jaxmoveout.earth.model import Model
from jaxmoveout.inverse.large import sparse_pieces
from jaxmoveout.inverse.large_svd import LARGE_NULL_SHARE
from jaxmoveout.inverse.sensitivity import Feasibility
from jaxmoveout.inverse.setup import Setup
from jaxmoveout.inverse.svd import NULL_SHARE, RANK_TOLERANCE
from jaxmoveout.inverse.terms import term_of
from jaxmoveout.numerics.pytree import part


def depths_with_errors(
    setup: Setup, x: np.ndarray, found: Feasibility, wells: Table
) -> tuple[np.ndarray, np.ndarray]:
    """At the keys of a wells table: σ² = j·C·j, with j the depth's gradient over the parameters."""
    system, parameters = setup.system, setup.parameters
    if not isinstance(setup.resolved.model, Model):
        raise InputError("only a Model has depths")
    if system.rebuilt:
        raise InputError("rebuilt interfaces have no errors of their own; use the joint objective")
    rows = dataset(setup.resolved.model, Table(wells, depth=1.0), setup.noise)
    terms, priors = (term_of(rows, parameters.layout, system.slots),), part(system.priors, slice(0))
    at_wells = replace(system, terms=terms, sizes=(wells.rows,), priors=priors).for_fits(1, steps=1)
    null = found.vectors[found.singular_values <= RANK_TOLERANCE * found.singular_values[0]]
    share = LARGE_NULL_SHARE if system.large else NULL_SHARE
    depth, std = np.empty((2, wells.rows))
    for piece in sparse_pieces(at_wells, x, np.ones(wells.rows, bool)):
        data, depth[data], _, gradient = piece()
        gradient.data /= parameters.scale[gradient.indices]
        variance = gradient.multiply(gradient @ found.covariance).sum(1)
        gradient.data *= found.scale[gradient.indices]
        unseen = ((gradient @ null.T) ** 2).sum(1) > share**2 * gradient.power(2).sum(1)
        std[data] = np.where(unseen, np.inf, np.sqrt(np.maximum(variance, 0)))
    return depth, std
