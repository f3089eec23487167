"""What is known of a model beforehand, as data that are linear in its numbers."""

import numpy as np

from jaxmoveout.earth.interfaces import Spline
from jaxmoveout.earth.model import named_interfaces
from jaxmoveout.earth.smoothness import curvature_stencils
from jaxmoveout.parameters.constraints import Resolved
from jaxmoveout.parameters.naming import Layout


def priors_of(resolved: Resolved, layout: Layout) -> tuple[np.ndarray, ...]:
    """Their places and factors (priors, terms), their centres and their standard deviations.

    Each stands for Σ factors·numbers[places]: single numbers first, then splines' curvatures.
    """
    place = {name: index for index, name in enumerate(layout.names)}
    single = np.array([place[name] for name in resolved.prior], int)[:, None]
    groups = [(single, np.ones(single.shape))]
    stated = [np.reshape(list(resolved.prior.values()), (-1, 2))]
    for name, std in resolved.smoothing.items():
        spline = named_interfaces(resolved.model)[name]
        assert isinstance(spline, Spline)
        places, factors = curvature_stencils(spline)
        groups.append((place[f"{name}.spline[0][0]"] + places, factors))
        stated.append(np.tile([0.0, std], (len(places), 1)))
    width = max(places.shape[1] for places, _ in groups)
    places, factors = (
        np.concatenate([np.pad(one, [(0, 0), (0, width - one.shape[1])]) for one in arrays])
        for arrays in zip(*groups, strict=True)
    )
    centres, stds = np.concatenate(stated).T
    return places, factors, centres, stds
