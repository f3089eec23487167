"""From angles to a medium's axes. A frame's rows are its axes in survey coordinates."""

from jaxmoveout.numerics.angles import cos_sin
from jaxmoveout.numerics.tensors import Matrix, Scalar, matrix, reciprocal, safe_sqrt

Components = tuple[Scalar, Scalar, Scalar]


def plane_normal(dip: Scalar, azimuth: Scalar) -> Components:
    """The downward unit normal (−sin dip·cos azimuth, −sin dip·sin azimuth, cos dip); degrees."""
    (upright, lean), (east, north) = cos_sin(dip), cos_sin(azimuth)
    return -lean * east, -lean * north, upright


def frame(x3: Components, x1_azimuth: Scalar) -> Matrix:
    """x1 is the unit vector across x3 whose horizontal projection has the azimuth (degrees)."""
    x, y, z = x3
    east, north = cos_sin(x1_azimuth)
    rise = east * x + north * y
    norm = reciprocal(safe_sqrt(z * z + rise * rise))
    level = z * norm
    a, b, c = east * level, north * level, -rise * norm
    return matrix([a, b, c], [y * c - z * b, z * a - x * c, x * b - y * a], [x, y, z])


def any_frame(x3: Components) -> Matrix:
    """The shortest turn from the vertical to x3, which is smooth at every tilt short of 180°."""
    x, y, z = x3
    gain = reciprocal(1 + z)
    mixed = -x * y * gain
    return matrix([1 - x * x * gain, mixed, -x], [mixed, 1 - y * y * gain, -y], [x, y, z])
