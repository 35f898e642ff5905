"""A compiled loop over candidates on all cores: the limit for a CPU."""

import numba
import numpy as np


@numba.njit(fastmath={"reassoc", "contract"}, inline="always")
def _rate(weights, padded, features, out):
    start = 0
    for i in range(len(padded)):
        rest, target = padded[i:], features[start:]
        for j in range(len(rest)):
            target[j] = padded[i] * rest[j]
        start += len(rest)
    for i in range(len(out)):
        total = 0.0
        for j in range(len(features)):
            total += weights[i, j] * features[j]
        out[i] = total


@numba.njit(fastmath={"reassoc", "contract"}, parallel=True)
def scores(candidates, reference, dt):
    result, r = np.zeros(len(candidates)), reference.shape[1]
    for c in numba.prange(len(candidates)):
        weights, a, padded = candidates[c], reference[0].copy(), np.ones(r + 1)
        features, k, total = np.empty(weights.shape[1]), np.zeros((5, r)), 0.0
        for step in range(1, len(reference)):
            for stage in range(4):
                reach = (0.0, 0.5, 0.5, 1.0)[stage] * dt
                for i in range(r):
                    padded[i + 1] = a[i] + reach * k[stage, i]
                _rate(weights, padded, features, k[stage + 1])
            for i in range(r):
                a[i] += dt / 6 * (k[1, i] + 2 * k[2, i] + 2 * k[3, i] + k[4, i])
                total += (a[i] - reference[step, i]) ** 2
        result[c] = total / len(reference)
    return result
