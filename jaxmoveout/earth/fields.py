"""Fields: smooth changes of a rock parameter within a layer or block."""

import numpy as np

from jaxmoveout.media.medium import Medium
from jaxmoveout.media.registry import kind_of
from jaxmoveout.media.roles import AXIAL_P_VELOCITY, STIFFNESS, Role, required, roles
from jaxmoveout.numerics.arrays import AnyArray, ArrayLike, as_floats
from jaxmoveout.numerics.pytree import pytree, static

MAX_FIELD_NODES = 1_000_000
# The row and column in the Voigt matrix of each stiffness constant, c11 to c66.
STIFFNESS_CONSTANTS = {f"c{i + 1}{j + 1}": (i, j) for i in range(6) for j in range(i, 6)}


@pytree
class Field:
    """A smooth change of one rock parameter: a uniform cubic B-spline in x, y and z.

    A layer or block holds it under the parameter's name, and it is added to that parameter. The
    field of `vp0` acts as a gradient does: all velocities scale with vp0. Other fields are added
    before that scaling.

    The field follows its control values smoothly, but need not pass through them. Each acts within
    two cells of its node. Beyond the ends the end nodes repeat, so the field levels off. Along an
    axis with one node it is constant.

    Attributes:
        spline: The control values (nx, ny, nz), in the parameter's unit. `spline[i][j][k]` belongs
            to node i along x, node j along y and node k along z.
        x_range: The x of the first and last nodes, in km from the model's origin.
        y_range: The same for y.
        z_range: The depths of the first and last nodes, in km.
        x_azimuth: If given, the grid and its ranges are turned about the model's origin, so that
            its x axis has this azimuth, in degrees.

    Examples:
        Rock that is 0.3 km/s slower under x = 0, along the whole of y and z.

        >>> slow = jm.Field([[[0.0]], [[-0.45]], [[0.0]]], x_range=(-1.0, 1.0))
        >>> layer = jm.Layer(jm.Isotropic(2.0, 1.0), jm.Plane(1.0), field={"vp0": slow})
        >>> vp0 = jm.grid(jm.Model([layer]), [0.0, 3.0], [0.0], [0.5])["vp0"]
        >>> [round(float(one), 9) for one in vp0.ravel()]
        [1.7, 2.0]
    """

    spline: ArrayLike = required(Role("", None))  # its numbers take their role from the parameter
    x_range: tuple[float, float] = static((0.0, 1.0))
    y_range: tuple[float, float] = static((0.0, 1.0))
    z_range: tuple[float, float] = static((0.0, 1.0))
    x_azimuth: float | None = static(None)

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of nodes along x, y and z."""
        return as_floats(self.spline).shape

    @property
    def cells(self) -> np.ndarray:
        """The distances between nodes along x, y and z, in km."""
        return np.ptp(self.ranges, axis=1) / np.maximum(np.array(self.shape) - 1, 1)

    @property
    def ranges(self) -> np.ndarray:
        """The ranges along x, y and z as one array (3, 2), in km."""
        return np.array([self.x_range, self.y_range, self.z_range], float)


@pytree
class FieldSpacing:
    """A field for the start of an inversion: a `Field` whose nodes are placed from the data.

    Its control values begin at zero. Its nodes cover the survey and the layer's depths, and the
    grid turns with a survey that runs obliquely. Across a line it has a single node.

    Attributes:
        spacing: The distance between nodes in km: one number, or (dx, dy, dz).
    """

    spacing: float | tuple[float, float, float] = static()


def variable_parameters(medium: Medium) -> dict[str, Role]:
    """The parameters of a medium that may have a field, with their roles.

    For a medium given by its stiffness, they include each constant and vp0 = √c33.
    """
    variable = {name: role for name, role in roles(kind_of(medium).cls).items() if role.scale}
    if getattr(medium, "rotation", None) is not None:
        variable = {name: role for name, role in variable.items() if not role.orients}
    if variable.pop("stiffness", None):
        variable |= {"vp0": AXIAL_P_VELOCITY} | dict.fromkeys(STIFFNESS_CONSTANTS, STIFFNESS)
    return variable


def with_stiffness(changes: dict[str, AnyArray]) -> dict[str, AnyArray]:
    """Gather any changes (points,) of c11 to c66 into one ``stiffness`` entry (6, 6, points).

    That holds them in its upper triangle. Changes of other parameters pass through.
    """
    units = {
        name: np.outer(*np.eye(6)[list(place)])[..., None]
        for name, place in STIFFNESS_CONSTANTS.items()
    }
    parts = [units[name] * change[None, None] for name, change in changes.items() if name in units]
    others = {name: change for name, change in changes.items() if name not in units}
    return others | {"stiffness": sum(parts[1:], parts[0])} if parts else others
