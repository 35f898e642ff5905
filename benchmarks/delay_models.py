"""The usual small models of measured signals: ARX, polynomial NARX and an echo state network.

Each takes runs in standard units, as (signals, inputs). It gives a function from a batch of pasts,
and the inputs over past and future, to the forecasts.
"""

import math
from functools import partial
from itertools import combinations_with_replacement, product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

RIDGES = (1e-11, 1e-8, 1e-5, 1e-2)
MOST_FEATURES, MOST_ROWS = 1500, 15_000


def regression(rows, targets):
    """The weights at each ridge weight."""
    sizes = np.linalg.norm(rows, axis=0) + 1e-300
    values, vectors = np.linalg.eigh((rows / sizes).T @ (rows / sizes))
    loads = vectors.T @ ((rows / sizes).T @ targets)
    return [vectors @ (loads / (np.abs(values) + x)[:, None]) / sizes[:, None] for x in RIDGES]


def autoregressions(lags, degree, runs):
    width, driven = (part.shape[1] for part in runs[0])
    count = lags * width + (lags + 1) * driven
    if (count + 1) ** degree > MOST_FEATURES * np.prod(np.arange(1, degree + 1)):
        return []
    factors = np.array(list(combinations_with_replacement(range(count + 1), degree)))

    def features(signals, inputs):
        flat = (x.reshape(len(signals), -1) for x in (signals, inputs, np.ones(len(signals))))
        return np.hstack(list(flat))[:, factors].prod(axis=2)

    every = sum(len(signals) for signals, _ in runs) // MOST_ROWS + 1
    signals, inputs = (
        np.vstack([sliding_window_view(x, lags + 1, axis=0)[::every].mT for x in part])
        for part in zip(*runs, strict=True)
    )

    def forecast(weights, past, inputs):
        window, path = past[:, -lags:], []
        for now in range(past.shape[1], inputs.shape[1]):
            path.append(window[:, -1] + features(window, inputs[:, now - lags : now + 1]) @ weights)
            window = np.concatenate([window[:, 1:], path[-1][:, None]], axis=1)
        return np.stack(path, axis=1)

    each = regression(features(signals[:, :-1], inputs), signals[:, -1] - signals[:, -2])
    return [partial(forecast, weights) for weights in each]


def reservoirs(gain, leak, runs, units=300, warm_up=20):
    random, count = np.random.default_rng(0), sum(part.shape[1] for part in runs[0])
    recurrent = np.linalg.qr(random.standard_normal((units, units)))[0] * 0.9
    entering = (
        random.uniform(-1, 1, (count + 1, units)) * np.c_[[gain / count**0.5] * count + [0.5]]
    )

    def excited(state, signals, inputs):
        given = np.hstack([signals, inputs, np.ones((len(signals), 1))])
        state = state + leak * (np.tanh(state @ recurrent + given @ entering) - state)
        return state, np.hstack([state, given])

    rows, targets = [], []
    for signals, inputs in runs:
        state, seen = np.zeros((1, units)), []
        for now in range(1, min(len(signals), MOST_ROWS // len(runs))):
            state, row = excited(state, signals[[now - 1]], inputs[[now]])
            seen.append(row)
        rows += seen[warm_up:]
        targets.append(signals[warm_up + 1 : len(seen) + 1])

    def forecast(weights, past, inputs):
        state, path = np.zeros((len(past), units)), list(past.swapaxes(0, 1))
        for now in range(1, inputs.shape[1]):
            state, row = excited(state, path[now - 1], inputs[:, now])
            path += [row @ weights] * (now == len(path))
        return np.stack(path[past.shape[1] :], axis=1)

    return [partial(forecast, x) for x in regression(np.vstack(rows), np.vstack(targets))]


def sparse_regressions(lags, degree, runs):
    """PySINDy's discrete-time model in the last samples, at three thresholds."""
    import pysindy

    def rows(signals, inputs):
        return np.hstack([x.reshape(len(signals), -1) for x in (signals, inputs)])

    signals, inputs = (
        np.vstack([sliding_window_view(x, lags + 1, axis=0).mT for x in part])
        for part in zip(*runs, strict=True)
    )
    known, library = rows(signals[:, :-1], inputs), pysindy.PolynomialLibrary(degree)
    if math.comb(known.shape[1] + degree, degree) > MOST_FEATURES // 4:
        return []

    def forecast(model, past, inputs):
        window, path = past[:, -lags:], []
        for now in range(past.shape[1], inputs.shape[1]):
            given = np.nan_to_num(rows(window, inputs[:, now - lags : now + 1])).clip(-1e3, 1e3)
            path.append(np.asarray(model.predict(given[:, :width], u=_or_none(given[:, width:]))))
            window = path[-1].reshape(window.shape)
        return np.stack(path, axis=1)[..., -past.shape[2] :]

    width, later = signals[0, :-1].size, signals[:, 1:].reshape(len(signals), -1)
    models = [pysindy.DiscreteSINDy(pysindy.STLSQ(x), library) for x in (1e-3, 1e-2, 1e-1)]
    for model in models:
        model.fit(known[:, :width], 1, x_next=later, u=_or_none(known[:, width:]))
    return [partial(forecast, model) for model in models]


def _or_none(columns):
    return columns if columns.size else None


SINDY = [partial(sparse_regressions, *pair) for pair in product((2, 4, 8, 16), (1, 2, 3))]

#: For each kind, ways to fit. Each gives a model for every ridge weight.
KINDS = {
    "ARX": [partial(autoregressions, lags, 1) for lags in (1, 2, 4, 8, 16, 32, 50)],
    "NARX": [partial(autoregressions, *pair) for pair in product((1, 2, 3, 5, 8), (2, 3))],
    "echo state": [partial(reservoirs, *pair) for pair in product((0.2, 1.0), (0.3, 1.0))],
}
