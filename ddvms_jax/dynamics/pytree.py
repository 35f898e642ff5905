"""The base of the equinox modules that the inner loops of a fit use."""

import equinox as eqx


class Pytree(eqx.Module):
    """Its methods are ordinary ones.

    equinox wraps a method in a new pytree each time that it is looked up. That takes longer than
    most of the small algebra that the method then does in NumPy.
    """

    __getattribute__ = object.__getattribute__
