"""From angles to a medium's axes. A frame's rows are its axes in survey coordinates."""

from jaxmoveout.numerics.angles import cos_sin
from jaxmoveout.numerics.tensors import Matrix, Scalar, matrix, reciprocal, safe_sqrt

Components = tuple[Scalar, Scalar, Scalar]


def plane_normal(dip: Scalar, azimuth: Scalar) -> Components:
    """The downward unit normal (−sin dip·cos azimuth, −sin dip·sin azimuth, cos dip); degrees."""
    cos_dip, sin_dip = cos_sin(dip)
    cos_azimuth, sin_azimuth = cos_sin(azimuth)
    return -sin_dip * cos_azimuth, -sin_dip * sin_azimuth, cos_dip


def frame(x3: Components, x1_azimuth: Scalar) -> Matrix:
    """The right-handed axes (3, 3, rays) of a medium, as rows, from its unit x3 axis.

    x1 is the unit vector across x3 whose horizontal projection has the azimuth given, in degrees.
    """
    x, y, z = x3
    cos, sin = cos_sin(x1_azimuth)
    x3_along_azimuth = cos * x + sin * y
    norm = reciprocal(safe_sqrt(z * z + x3_along_azimuth * x3_along_azimuth))
    horizontal = z * norm
    a, b, c = cos * horizontal, sin * horizontal, -x3_along_azimuth * norm
    return matrix([a, b, c], [y * c - z * b, z * a - x * c, x * b - y * a], [x, y, z])


def any_frame(x3: Components) -> Matrix:
    """Axes (3, 3, rays), as rows, with a given unit x3, for rock in which x1 does not matter.

    They come from the shortest turn of the vertical to x3, which is smooth at every tilt short of
    180°.
    """
    x, y, z = x3
    gain = reciprocal(1 + z)
    mixed = -x * y * gain
    return matrix([1 - x * x * gain, mixed, -x], [mixed, 1 - y * y * gain, -y], [x, y, z])
