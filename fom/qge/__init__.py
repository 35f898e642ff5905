"""The quasi-geostrophic equations in a closed basin. Importing this turns float64 on."""

import jax

from fom.qge.solver import QGE

jax.config.update("jax_enable_x64", True)

__all__ = ["QGE"]
