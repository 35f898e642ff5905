"""A decoder of the unresolved scales, kept only if it helps a rehearsed forecast."""

from collections.abc import Sequence

import numpy as np

from ddvms_jax.reduction.noise import noise_variances
from ddvms_jax.reduction.problem import ReducedProblem, Run
from ddvms_jax.rom.readout import Decoder, Readout
from ddvms_jax.selection.readouts import KINDS, Sample, choose_recipe, mean_square
from ddvms_jax.selection.rehearsal import Rehearsal

#: Each of the decoder's two parts must cut the held-back remainder to this fraction.
_MARGIN = 0.9
#: As multiples of the time that the rehearsal forecasts.
_FADINGS = (0.1, 0.3, 1.0, 3.0, 10.0)
#: POD coefficients are uncorrelated, so a linear map between them finds only chance.
_KINDS = KINDS[1:]


def fit_decoder(problem: ReducedProblem, rehearsal: Rehearsal) -> Decoder | None:
    r, tails = problem.r, rehearsal.tails
    if problem.wide_basis is None or problem.wide_basis.width == r:
        return None
    truth = np.vstack([run.coefficients[:, r:] for run in tails])
    noise = np.mean([noise_variances(x.times, x.coefficients[:, r:]).sum() for x in tails])
    floor = float(noise) * problem.noise.any()

    def error(values: np.ndarray) -> float:
        return max(mean_square(values - truth) - floor, 0.05 * floor)

    seen, held_back = (
        _sample(rehearsal.known.wide_runs, r),
        Sample(np.vstack(rehearsal.paths), truth),
    )
    recipe = choose_recipe(seen, held_back, _KINDS, floor)
    leads = np.concatenate([run.times - run.times[0] for run in tails])
    options = []
    for readout in (None, recipe.fit(seen)):
        decoded = [_decoded(readout, path, truth.shape[1]) for path in rehearsal.paths]
        pairs = zip(tails, decoded, strict=True)
        missed = np.vstack([0 * own + run.coefficients[0, r:] - own[0] for run, own in pairs])
        handicap = _MARGIN ** (-2 * (readout is not None))
        options.append((handicap * error(np.vstack(decoded)), readout is not None, 0.0))
        for fading in leads.max() * np.array(_FADINGS) if rehearsal.continues else ():
            values = np.vstack(decoded) + np.exp(-leads / fading)[:, None] * missed
            options.append((handicap * error(values) / _MARGIN**2, readout is not None, fading))
    _, decodes, fading = min(options)
    if not (decodes or fading):
        return None
    readout = recipe.fit(_sample(problem.wide_runs, r)) if decodes else None
    last = np.array([run.coefficients[-1] for run in problem.wide_runs])
    remainders = last[:, r:] - _decoded(readout, last[:, :r], truth.shape[1])
    return Decoder(problem.wide_basis.wide_modes[:, r:], readout, remainders, float(fading))


def _sample(runs: Sequence[Run], r: int) -> Sample:
    wide = np.vstack([run.coefficients for run in runs])
    return Sample(wide[:, :r], wide[:, r:])


def _decoded(readout: Readout | None, a: np.ndarray, further: int) -> np.ndarray:
    return np.zeros((len(a), further)) if readout is None else np.asarray(readout(a))
