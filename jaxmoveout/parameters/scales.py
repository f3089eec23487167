"""The size of a modest change in each number of a model, as its role declares it."""

import numpy as np

from jaxmoveout.earth.interfaces import rough_depth
from jaxmoveout.earth.model import Model, named_interfaces
from jaxmoveout.media.roles import Reach
from jaxmoveout.numerics.arrays import PyTree
from jaxmoveout.parameters.naming import flatten, named_fields, role_of


def natural_scales(model: PyTree, reach: Reach) -> np.ndarray:
    """The natural scale of each of a model's numbers, in its own unit; NaN if it is never free.

    In a pytree that is no `Model`, it is a tenth of each number's size, or 0.1 for a zero.
    """
    layout, values = flatten(model)
    if not isinstance(model, Model):
        return 0.1 * np.where(values != 0, np.abs(values), 1.0)
    depths = [
        rough_depth(interface)
        for interface in named_interfaces(model).values()
        if interface is not None
    ]
    reach = reach._replace(depth=max(reach.depth, *depths) or 1.0)
    scales = []
    for name, field in named_fields(model)[0].items():
        scale = None if field is None else role_of(name).scale
        size = scale(np.asarray(field, float), reach) if scale else np.nan
        scales.append(None if field is None else np.broadcast_to(size, np.shape(field)))
    return np.asarray(layout.flatten(scales))
