"""Module paths that earlier releases wrote into pickles, and the modules that they now mean."""

import sys

from ._models import net, storage
from ._training import fit

for _name, _module in {"_net": net, "_storage": storage, "_fit": fit}.items():
    sys.modules[f"{__package__}.{_name}"] = _module
