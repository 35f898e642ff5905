"""Full-order solvers that make snapshots: `burgers`, `qge`, `navier_stokes` and `ginzburg_landau`.

The first three offer `mass`, `residual` and `bilinear` for model reduction, and `start`, `advance`
and `observe` for long runs that are streamed to disk. Importing any turns JAX's float64 on, unless
JAX_ENABLE_X64 is set.
"""

import os

import jax

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)
