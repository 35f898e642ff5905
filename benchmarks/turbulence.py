"""Forecasts, bands and long runs of turbulent systems, with and without their equation."""

import warnings

import delay_models
import flows
import numpy as np
from common import ReportTable, cell, first_and_warm, main, timed
from memory import Units, error, rival, split, windows

import ddvms_jax as dv


def described(values, lags):
    """The mean, the standard deviation and the autocorrelation of each unknown."""
    z = (values - values.mean(axis=0)) / values.std(axis=0)
    products = [np.mean(z[lag:] * z[:-lag], axis=0) for lag in range(1, lags)]
    return values.mean(axis=0), values.std(axis=0), np.array(products)


def climate_error(values, truth, lags):
    found, wanted = described(values, lags), described(truth, lags)
    misses = [
        (a - b) / unit for a, b, unit in zip(found, wanted, (wanted[1], wanted[1], 1), strict=True)
    ]
    return np.sqrt(np.mean([np.mean(miss**2) for miss in misses]))


def rows_of(name, run, equation, ahead):
    training, (test,) = split([run], 0.5)
    units, pairs = Units(training), windows([test], ahead)
    best = min(rival(fits, units, training, pairs, ahead) for fits in delay_models.KINDS.values())
    truth, luck = (
        np.array([b.states for _, b in pairs]),
        climate_error(training[0].states, test.states, ahead),
    )
    for given in dict.fromkeys([equation, None]):
        rom, seconds = timed(lambda given=given: dv.fit(training, given, progress=False))
        bands = [rom.band(b.times, after=a, with_noise=True) for a, b in pairs]
        (low, high), spacing = np.swapaxes(bands, 0, 1), rom.training.spacing
        ours = error((low + high) / 2 - units.centres[0], truth - units.centres[0])
        later = rom.training.stop + spacing * np.arange(1, 10 * len(test))
        long, path = rom.sample(later, members=1)[0], rom.predict(test.states[0], test.times)
        past, times = pairs[0][0], pairs[0][0].times[-1] + spacing * np.arange(1, 101)
        warm = first_and_warm(lambda rom=rom, a=past, t=times: rom.forecast(t, after=a))[2]
        yield {
            "system": name + ", with its equation" * (given is not None),
            "error": ours,
            "over the best rival": ours / min(best, 1),
            "band holds": np.mean((low <= truth) & (truth <= high)),
            "half width / error": np.linalg.norm(high - low)
            / np.linalg.norm(high + low - 2 * truth),
            "climate / luck": climate_error(long, test.states, ahead) / luck,
            "the same, with no noise": climate_error(path, test.states, ahead) / luck,
            "seconds": str(round(seconds)),
            "ms for 100 steps": 1000 * warm,
        }


def table(systems):
    warnings.simplefilter("ignore")
    rows = [row for name, make in systems.items() for row in rows_of(name, *make())]
    cells = [list(map(cell, row.values())) for row in rows]
    return [
        ReportTable("Fitted to 3,500 samples, and judged on the next 3,500", list(rows[0]), cells)
    ]


if __name__ == "__main__":
    main(
        __file__,
        {"unseen": lambda: table(flows.UNSEEN), "development": lambda: table(flows.DEVELOPMENT)},
    )
