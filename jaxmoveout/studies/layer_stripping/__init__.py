"""Wang and Tsvankin (2009): interval η by layer stripping.

Velocity-independent layer stripping (VILS) is compared with Dix-type differentiation.
"""

from jaxmoveout.studies.layer_stripping.flat_layers import orthorhombic_layers, vti_layers
from jaxmoveout.studies.layer_stripping.models import MODEL_1, MODEL_2, MODEL_3, build
from jaxmoveout.studies.layer_stripping.targets import dipping_and_curved

__all__ = [
    "MODEL_1",
    "MODEL_2",
    "MODEL_3",
    "build",
    "dipping_and_curved",
    "orthorhombic_layers",
    "vti_layers",
]
