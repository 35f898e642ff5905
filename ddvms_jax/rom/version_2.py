"""The parts of a version 2 model file, as today's code reads them."""

from dataclasses import replace
from typing import Any

import numpy as np

from ddvms_jax.rom.trust import Trust, normal_width

_LEVEL = 0.9


def upgraded(parts: dict[str, Any]) -> dict[str, Any]:
    trust = parts["trust"]
    return parts | {"trust": _for_normal_errors(trust)} if isinstance(trust, Trust) else parts


def _for_normal_errors(trust: Trust) -> Trust:
    """The pictured deviation was the scale of Student's t with two degrees of freedom."""
    factor = _LEVEL * np.sqrt(2 / (1 - _LEVEL**2)) / normal_width(_LEVEL)
    return replace(
        trust,
        showcase=replace(trust.showcase, deviation=factor * trust.showcase.deviation),
        unseen=trust.unseen and _for_normal_errors(trust.unseen),
    )
