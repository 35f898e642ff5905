"""Data-driven variational multiscale reduced order models in JAX.

Importing this package turns float64 on. The public names are listed in `__init__.pyi`, and are
loaded on first use, so that the command line starts without waiting for JAX.
"""

import os
import sys

import lazy_loader

__version__ = "0.1.0"

if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
