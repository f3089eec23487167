"""A fitted model, with its errors."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxmoveout.base.display import Printable, TextTable
from jaxmoveout.base.table import Table
from jaxmoveout.earth.gridding import grid_axes
from jaxmoveout.earth.routes import Events
from jaxmoveout.inverse.problem import Problem, setup_of
from jaxmoveout.numerics.arrays import PyTree
from jaxmoveout.numerics.sparse import sparse_rows
from jaxmoveout.parameters.naming import by_name
from jaxmoveout.parameters.summary import summary_rows
from jaxmoveout.posterior.feasibility import Feasibility
from jaxmoveout.posterior.propagation import (
    depths_with_errors,
    propagated,
    rock_errors,
    rock_parameters,
)
from jaxmoveout.solver.stopping import Outcome


@dataclass(frozen=True, repr=False)
class Result(Printable):
    """A fitted model with its errors, from `invert` or `invert_gathers`.

    Printing it gives each parameter's value and standard deviation, and the cautions. In a good fit
    with the right standard deviations, `chi2` is near `freedom`.

    Attributes:
        model: The fitted model, with any missing bottoms built.
        x: The fitted model as a dimensionless vector (free,), like `Problem.start`.
        status: How the fit ended.
        chi2: The sum of the squares of `Problem.residuals`, priors included.
        freedom: The degrees of freedom: the number of data and priors, less the rank.
        residuals: For each table, its keys, (predicted − observed)/σ in each measured column, and
            the `status` of each ray. What the shared errors explain is taken out.
        history: The cost after each step, through all stages of the search.
        feasibility: The SVD at the fitted model.
        cautions: What to know before trusting the errors, in sentences.
        problem: The problem that was fitted.
        alternatives: Up to three other minima, the best first, whose χ² is less than 4 higher and
            in which some parameter differs by more than three standard deviations.
        times: From `invert_gathers`, the times table that was measured on the traces.
        error_scale: What the standard deviations were multiplied by: √(χ²/freedom) if χ² is far
            above its expected range, and otherwise 1.
    """

    model: PyTree
    x: np.ndarray
    status: Outcome
    chi2: float
    freedom: int
    residuals: list[Table]
    history: np.ndarray
    feasibility: Feasibility
    cautions: list[str]
    problem: Problem
    alternatives: list["Result"] = field(default_factory=list)
    times: Table | None = None
    error_scale: float = 1.0

    @property
    def converged(self) -> bool:
        """Whether the fit reached a minimum. `chi2` says how good a one."""
        return self.status == Outcome.CONVERGED

    @property
    def values(self) -> dict[str, float]:
        """Each free parameter's fitted value by name, in km, s and degrees."""
        return by_name(self.problem.names, self.feasibility.values)

    @property
    def std(self) -> dict[str, float]:
        """Each free parameter's linearized standard deviation by name; infinite if unresolved."""
        return by_name(self.problem.names, self.feasibility.std)

    @property
    def covariance(self) -> np.ndarray:
        """The covariance (free, free) of `problem.names`, in the parameters' own units.

        An unresolved parameter has an infinite variance, and NaN in the rest of its row and column.
        With more than 5,000 parameters it is worked out when it is first read, and with more than
        15,000 it is refused.
        """
        covariance = np.array(self.feasibility.covariance)
        unresolved = np.isinf(self.feasibility.std)
        covariance[unresolved] = covariance[:, unresolved] = np.nan
        covariance[unresolved, unresolved] = np.inf
        return covariance

    @property
    def unresolved(self) -> list[str]:
        """The names of the free parameters that the data do not determine."""
        return self.feasibility.unresolved

    def depth(self, reflector: Events, x: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """An interface's fitted depth at any place, with its standard deviation.

        The variance is j·C·j, with C the covariance and j the depth's gradient with respect to the
        free parameters. So it takes what was held as known. The three arguments broadcast. Where a
        layer is pinched out, its bottom lies at the deepest of the bottoms down to it.

        Args:
            reflector: A layer's number, from 1, for its bottom; or an interface's name.
            x: Survey coordinates along x, in km.
            y: Survey coordinates along y, in km.

        Returns:
            The depth and its standard deviation, both in km. The deviation is infinite where the
                depth is unresolved, as a spline's is beyond its nodes.

        Raises:
            InputError: With the rebuilt objective, whose interfaces have no errors of their own.
        """
        wells = Table(well_x=x, well_y=y, reflector=reflector)
        depth, std = depths_with_errors(setup_of(self.problem), self.x, self.feasibility, wells)
        shape = np.broadcast_shapes(*map(np.shape, (reflector, x, y)))
        return depth.reshape(shape), std.reshape(shape)

    def grid_std(self, x: ArrayLike, y: ArrayLike, z: ArrayLike) -> dict[str, np.ndarray]:
        """The standard deviation of each fitted rock parameter, on a rectangular grid.

        It covers the layer's own value, its gradient and its field together. The interfaces are
        taken to lie where they were fitted.

        Args:
            x: The axis along x (nx,), in km and in survey coordinates.
            y: The axis along y (ny,), likewise.
            z: The depths (nz,), in km.

        Returns:
            An array (nx, ny, nz) for vp0, and for each other parameter that is free in some layer.
                It is zero where that is held, and infinite where it is unresolved, as it is more
                than a cell beyond a field's nodes or off its line.
        """
        east, north, down = map(np.asarray, grid_axes(*map(np.asarray, (x, y, z))))
        setup, at = setup_of(self.problem), (east[:, None], north[None], down)
        return {
            name: rock_errors(setup, self.x, self.feasibility, name, *at)
            for name in rock_parameters(setup)
        }

    def draw(self, count: int, seed: int = 0) -> list[PyTree]:
        """Random models from the linearized posterior: a Gaussian with the fit's covariance.

        Each fits the data about as well as the best one. A draw ignores bounds, and where errors
        are large it may not be physical.

        Args:
            count: How many models.
            seed: The same seed gives the same models.

        Returns:
            The models.
        """
        setup, errors = setup_of(self.problem), self.feasibility
        places = setup.parameters.coordinates(
            np.asarray(errors.values) + errors._draws(count, seed)
        )
        return [setup.system.model(x, setup.observed) for x in places]

    def derived(self, function: Callable[[PyTree], jax.Array]) -> tuple[float, float]:
        """Any quantity that follows from the fitted model, such as η or vp0/vs0, with its error.

        The error is propagated linearly through the whole covariance, so a combination can be well
        known even where its parts are not.

        Args:
            function: A JAX function from a model to a scalar.

        Returns:
            Its value at the fitted model, and its standard deviation, which is infinite if the
                quantity is unresolved.
        """
        value, gradient = jax.value_and_grad(lambda x: function(self.problem.model_at(x)))(self.x)
        row = sparse_rows(np.asarray(gradient)[None], np.arange(len(self.x)), len(self.x))
        parameters = setup_of(self.problem).parameters
        return float(value), float(propagated(parameters, self.x, self.feasibility, row)[0])

    def _sheet(self) -> TextTable:
        """The printed form: each parameter's value, standard deviation and value in any alternative
        models, under a title with the outcome and χ², and followed by the cautions.
        """
        others = [other.feasibility.values for other in self.alternatives]
        errors = self.feasibility
        rows = summary_rows(self.problem.names, errors.values, errors.std, *others)
        header = ["parameter", "value", "std"]
        header += [f"or (χ² = {other.chi2:.4g})" for other in self.alternatives]
        fit = f"χ² = {self.chi2:.4g} for {self.freedom} degrees of freedom"
        title = f"Inversion: {self.status.label}, {fit}"
        return TextTable(header, rows, title, self.cautions)
