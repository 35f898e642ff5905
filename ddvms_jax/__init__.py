"""Data-driven variational multiscale reduced order models in JAX.

Importing this package turns JAX's float64 on, unless JAX_ENABLE_X64 is set. The public names are
listed in `__init__.pyi`, and are loaded on first use.
"""

import gc
import os
import sys
from typing import Any

import jax
import lazy_loader

__version__ = "0.1.0"

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    # An import makes many objects and no garbage. Searching them would add half to its time.
    collecting, loaded = gc.isenabled(), len(sys.modules)
    gc.disable()
    try:
        return _load(name)
    finally:
        if len(sys.modules) > loaded and not gc.get_freeze_count():
            gc.freeze()  # these two move all objects to the generation that is searched least
            gc.unfreeze()
        if collecting:
            gc.enable()
