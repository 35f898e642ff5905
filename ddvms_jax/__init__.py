"""Data-driven variational multiscale reduced order models in JAX.

Importing this package turns JAX's float64 on, unless JAX_ENABLE_X64 is set. The public names are
listed in `__init__.pyi`, and are loaded on first use.
"""

import os

import jax
import lazy_loader

__version__ = "0.1.0"

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
