"""The quasi-geostrophic equations in a closed basin."""

from fom.qge.solver import QGE

__all__ = ["QGE"]
