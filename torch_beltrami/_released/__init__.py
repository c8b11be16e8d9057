"""All that keeps the files of earlier releases working. It imports nothing else of the package.

Before you move a class or a function, or add an attribute or a tensor to a module, add it here.
"""

from .pickles import upgrade_unpickled
from .states import upgrade_backend, upgrade_optimiser, upgrade_shapes, upgrading_state

__all__ = [
    "upgrade_backend",
    "upgrade_optimiser",
    "upgrade_shapes",
    "upgrade_unpickled",
    "upgrading_state",
]
