"""The energy score of an ensemble. In one dimension it is the CRPS.

It is proper: no forecaster expects a better score than by drawing members from the truth's own
distribution (Gneiting and Raftery, 2007). So it rewards neither damping nor a narrow ensemble.
"""

import numpy as np
from jaxtyping import Float


def energy_score(
    members: Float[np.ndarray, "*times members r"], truth: Float[np.ndarray, "*times r"]
) -> Float[np.ndarray, "*times"]:
    """The mean distance to the truth, less half that between independent members.

    Members may come in mirrored pairs, so each is compared with one of the next pair.
    """
    off, apart = (
        np.sqrt(np.einsum("...r,...r", gaps, gaps))
        for gaps in (members - truth[..., None, :], members - np.roll(members, 2, axis=-2))
    )
    return np.mean(off - apart / 2, axis=-1)
