"""How long the steps of a ray through fields and folds may be, for a model's tolerance.

A field is a spline that changes a rock parameter, and in a fold the rock's axes follow a curved
interface. The error in time of a Runge-Kutta step of length h goes as its fourth power:

    error = `ERROR_COEFFICIENT`·A·(h/cell)⁴

where A is the largest second difference of the controls along an axis, as a relative change of
velocity. docs/theory/fields.md gives the errors that were measured.
"""

import numpy as np

from jaxmoveout.earth.fields import variable_parameters
from jaxmoveout.earth.interfaces import Polynomial, Spline
from jaxmoveout.earth.model import (
    Block,
    Layer,
    Model,
    fold_of,
    named_bodies,
    named_interfaces,
    written_fields,
)
from jaxmoveout.earth.splines import nodes_of
from jaxmoveout.media.roles import ANGLE, Number
from jaxmoveout.numerics.arrays import AnyArray, as_floats, namespace
from jaxmoveout.numerics.batching import padded_count

TOLERANCE = 2e-5  # s, unless the model states another
ERROR_COEFFICIENT = 1e-3  # s, for A = 1 and steps of one cell
# Limits on a step, at the default tolerance.
MAX_STEP = 1.0  # km
MAX_STEP_CELLS = 0.7
MAX_STEP_DOUBLINGS = 0.15  # of the distance over which a gradient doubles vp0
STEPS_PER_FOLD = 8  # over a length equal to the depth of a polynomial fold
# A leg that runs further sideways has its derivatives from longer steps.
MAX_CELLS_ACROSS = 12


def step_length(model: Model, body: Layer | Block) -> Number:
    """The step of integration (km) that keeps rays in a layer or block within the tolerance.

    It is the shortest that any of its fields or its fold asks for. A gradient may shorten it
    further.
    """
    xp = namespace(model)
    lengths = list[Number]([MAX_STEP])
    for name, field in written_fields(body).items():
        lengths += _steps_along_axes(
            as_floats(field.spline) / _doubling_change(body, name), field.cells
        )
    fold = named_interfaces(model).get(fold_of(model, body) or "")
    if isinstance(fold, Spline):
        cells = np.asarray(nodes_of([fold]).spacing)[:, 0]
        lengths += _steps_along_axes(as_floats(fold.spline) / cells.min(), cells / 2)
    elif isinstance(fold, Polynomial):
        lengths.append(
            xp.maximum(xp.abs(as_floats(fold.polynomial)[0, 0]), MAX_STEP) / STEPS_PER_FOLD
        )
    return step_factor(tolerance_of(model)) * xp.asarray(lengths).min()


def most_steps(model: Model) -> int:
    """The fixed number of steps in a leg when derivatives are taken.

    It is enough to cross any field, and depends on the fields' shapes and not on their values.
    """
    shapes = [
        field.shape
        for body in named_bodies(model).values()
        for field in written_fields(body).values()
    ]
    cells = max((nz + min(max(nx, ny), MAX_CELLS_ACROSS) for nx, ny, nz in shapes), default=0)
    steps = max(1.5 * cells, 4 * STEPS_PER_FOLD) / step_factor(tolerance_of(model))
    return padded_count(round(float(steps)), 16)


def tolerance_of(model: Model) -> float:
    return model.tolerance or TOLERANCE


def step_factor(tolerance: Number) -> Number:
    """The factor (tolerance/default)^¼ on the length of every step, for a tolerance in s."""
    return (tolerance / TOLERANCE) ** 0.25


def _steps_along_axes(table: AnyArray, cells: np.ndarray) -> list[Number]:
    """The longest step (km) at the default tolerance, along each axis that has several nodes.

    ``table`` holds the controls as relative changes of velocity, and ``cells`` the node spacings in
    km. The step solves the module's equation for the error, but is at most `MAX_STEP_CELLS` cells.
    """
    xp = namespace(table)
    lengths = []
    for axis in np.flatnonzero(np.array(table.shape) > 1):
        # The end nodes repeat, which bends a field there too.
        ends = [(int(other == axis),) * 2 for other in range(table.ndim)]
        bend = xp.abs(xp.diff(xp.pad(table, ends, mode="edge"), 2, axis=axis)).max()
        lengths.append(
            cells[axis]
            * xp.maximum(ERROR_COEFFICIENT * bend / TOLERANCE, MAX_STEP_CELLS**-4) ** -0.25
        )
    return lengths


def _doubling_change(body: Layer | Block, name: str) -> Number:
    """The change of a parameter that is about as strong as doubling the velocity.

    It is 180° for an angle, 1 for an anisotropy coefficient, and a velocity's own value. For rock
    that is given by its stiffness, it is c33 for a stiffness constant and √c33 for vp0.
    """
    role, medium = variable_parameters(body.medium)[name], body.medium
    if not role.speed_power:
        return 180.0 if role.unit == ANGLE.unit else 1.0
    if hasattr(medium, "stiffness"):
        return as_floats(medium.stiffness)[2, 2] ** (role.speed_power / 2)
    return getattr(medium, name)
