"""Reduced operators as equinox modules, steppers, and integration."""

from ddvms_jax.dynamics.compilation_cache import use_compilation_cache

use_compilation_cache()
