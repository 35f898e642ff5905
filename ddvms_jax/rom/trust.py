"""How wrong a model expects to be, as measured by forecasts of data that it had not seen."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NoReturn, final

import numpy as np
from jaxtyping import ArrayLike, Float
from scipy.optimize import brentq
from scipy.special import erf, ndtri, stdtrit

from ddvms_jax.data import checks
from ddvms_jax.data.dates import Epoch, moment, on_clock
from ddvms_jax.data.storable import Storable
from ddvms_jax.errors import InputError
from ddvms_jax.rom.long_run import LongRun
from ddvms_jax.rom.swings import ErrorBySwing

Times = Float[ArrayLike, "*times"]
Errors = Float[np.ndarray, "*times"]

VERDICTS = ("good", "doubtful", "useless")
#: What the modes cannot represent, what the dynamics get wrong, and what noise leaves in the fit.
PARTS = ("modes", "dynamics", "noise")
#: As a fraction of the size of another variable, in any units.
NOTHING = 1e-50
#: A variable that varies by less than this fraction of its size is constant.
_ROUND_OFF = 1e-12
#: A variable that varies by less than this fraction of its size is mostly offset. Its mean alone,
#: which forecasts nothing, would pass the limits that users set on a relative error.
MOSTLY_OFFSET = 0.2
#: Beyond the last, the back-tests hold too few errors to say more.
LEVELS = (0.25, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99, 0.997)
#: An ensemble knows only the errors that it was given, and is small. So it places only this share
#: of a band's variance, and the back-tests the rest.
ENSEMBLE_SHARE = 0.5


@final
@dataclass(frozen=True, eq=False)
class Curves(Storable, tag="Curves"):
    """Relative errors against lead time, for each of some named quantities.

    `sizes` are the norms that they are relative to. `variation` is the error of the mean over the
    training data, and `noise` that of a snapshot. A model that has seen all the data is likely to
    have the `learnt` share of the errors, give or take twice the `doubt`, which is a factor. Each
    back-test is worth so many independent `forecasts`. If they were of ensembles, `spread` is that
    of the members' coefficients, and their mean `fades` to the data's. `tails` then holds, by lead
    and by `LEVELS`, how much wider than a normal error's the band had to be. `filled` is the error
    that comes from gaps in the data, at any lead. Beyond the tests, errors grow with at most the
    `steepest` power of time. Data that dies away ends at the `settled` share of its size.
    `by_swing` says which starts are hard.
    """

    names: tuple[str, ...]
    leads: Float[np.ndarray, " leads"]
    parts: Float[np.ndarray, "3 leads names"]
    naive: Float[np.ndarray, "leads names"]
    sizes: Float[np.ndarray, " names"]
    variation: Float[np.ndarray, " names"]
    noise: Float[np.ndarray, " names"]
    doubt: float
    forecasts: float = 1.0
    spread: Float[np.ndarray, " leads"] | None = None
    fades: bool = False
    tails: Float[np.ndarray, "leads levels"] | None = None
    filled: Float[np.ndarray, " names"] | None = None
    steepest: float = 1
    learnt: float = 1.0
    settled: Float[np.ndarray, " names"] | None = None
    by_swing: ErrorBySwing | None = None

    def overall(self, values: Float[np.ndarray, "*times names"]) -> Errors:
        """The root mean square over the quantities, without those that are always zero."""
        alive = self.sizes > NOTHING * self.sizes.max()
        return np.sqrt(np.mean(values[..., alive] ** 2, axis=-1))

    @property
    def yardsticks(self) -> Float[np.ndarray, " names"]:
        """The share of each size that a claim is relative to. No offset may hide an error."""
        offset = (self.variation > _ROUND_OFF) & (self.variation < MOSTLY_OFFSET)
        return np.where(offset, self.variation, 1)

    def claimed(self, values: Float[np.ndarray, "*times names"]) -> Errors:
        """As users are told them."""
        return self.overall(values / self.yardsticks)

    def of_variation(self, values: Float[np.ndarray, "*times names"]) -> Errors:
        """Overall, with each relative to how much it varies. No offset changes that."""
        varying = (self.sizes > NOTHING * self.sizes.max()) & (self.variation > _ROUND_OFF)
        if not varying.any():
            return self.overall(values) / _ROUND_OFF
        return np.sqrt(np.mean((values[..., varying] / self.variation[varying]) ** 2, axis=-1))

    def parts_at(self, leads: np.ndarray) -> Float[np.ndarray, "3 *times names"]:
        """Beyond the tests, errors go on growing as they did, until all likeness is lost.

        A drift grows in proportion to time. It takes many forecasts to show that there is none.
        """
        last, middle = self.parts[:, -1], len(self.leads) // 2
        rises = np.log((last + 1e-300) / (self.parts[:, middle - 1] + 1e-300))
        slopes = np.maximum(rises / max(np.log(self.leads[-1] / self.leads[middle - 1]), 0.1), 0)
        further = np.maximum(leads / self.leads[-1], 1)[..., None]
        powers = (slopes[0], slopes[1] + 1 / self.forecasts, np.zeros(len(self.names)))
        growth = [further ** np.minimum(power, self.steepest) for power in powers]
        grown = [self._between(part, leads) * g for part, g in zip(self.parts, growth, strict=True)]
        return np.array(
            [np.minimum(x, np.maximum(end, self.lost)) for x, end in zip(grown, last, strict=True)]
        )

    def error_at(self, leads: np.ndarray) -> Float[np.ndarray, "*times names"]:
        tested = np.linalg.norm(self.parts_at(leads), axis=0)
        return tested if self.filled is None else np.hypot(tested, self.filled)

    def deviation_at(self, leads: np.ndarray, level: float) -> Float[np.ndarray, "*times names"]:
        """That of a normal error whose band of this level is the right one.

        No variable is taken to be far better off than the others.
        """
        errors = self.error_at(leads)
        shares = np.minimum(errors / np.maximum(self.variation, 1e-300), 1)
        errors = np.maximum(errors, self.overall(shares)[..., None] * self.variation / 2)
        # Even if the back-tests agree, so few forecasts give the size of an error only roughly.
        scatter = np.hypot(2 * np.log(self.doubt), 1 / np.sqrt(6 * self.forecasts))
        widening = _widening(scatter, 2 + 3 * self.forecasts, level)
        deviations = np.minimum(self.learnt * widening * errors, np.maximum(self.lost, errors))
        if self.tails is None:
            return deviations
        tails = np.array([[np.interp(level, LEVELS, row)] for row in self.tails])
        return self._between(tails, leads) * deviations

    @property
    def lost(self) -> Float[np.ndarray, " names"]:
        """Two unrelated states differ by root 2 times what either differs from their mean."""
        return (1 if self.fades else np.sqrt(2)) * np.maximum(self.variation, self.naive[-1])

    def spread_at(self, leads: np.ndarray) -> Float[np.ndarray, "*times"] | None:
        """Beyond the tests, it is taken to grow as the error of the dynamics does."""
        if self.spread is None:
            return None
        later, last = (self.overall(self.parts_at(x)[1]) for x in (leads, self.leads[-1:]))
        growth = np.where(leads > self.leads[-1], later / (last + 1e-300), 1)
        return np.interp(leads, self.leads, self.spread) * growth

    def naive_at(self, leads: np.ndarray) -> Float[np.ndarray, "*times names"]:
        return self._between(self.naive, leads)

    def _between(self, values: np.ndarray, leads: np.ndarray) -> np.ndarray:
        return np.stack([np.interp(leads, self.leads, column) for column in values.T], axis=-1)


@final
@dataclass(frozen=True, eq=False)
class Showcase(Storable, tag="Showcase"):
    """The first back-test at a few unknowns, with some of the data before it, for pictures.

    If it was of an ensemble, it has `members`, at the unknowns of the state.
    """

    labels: tuple[str, ...]
    times: Float[np.ndarray, " times"]
    truth: Float[np.ndarray, "times shown"]
    origin: int
    forecast: Float[np.ndarray, "ahead shown"]
    naive: Float[np.ndarray, " shown"]
    deviation: Float[np.ndarray, "ahead shown"]
    members: Float[np.ndarray, "ahead members fanned"] | None = None

    def __add__(self, other: "Showcase") -> "Showcase":
        names = ("truth", "forecast", "naive", "deviation")
        both: dict[str, Any] = {
            k: np.concatenate([getattr(self, k), getattr(other, k)], axis=-1) for k in names
        }
        return replace(self, labels=self.labels + other.labels, **both)


@final
@dataclass(frozen=True, eq=False)
class Trust(Storable, tag="Trust"):
    """What the back-tests say of a model: `rom.trust`.

    Times are on the snapshots' clock, and count from `origin`, where the last run ends.

    `verdict` is "good", "doubtful" or "useless", for forecasts up to the lead time `reach`. The
    back-tests went as far as `tested`. `pattern` shares a variable's squared error out among its
    unknowns. `trade_off` holds (r, error) for each r that was tried, if r was chosen. `swing` is
    about the time from one peak of the data to the next trough.

    For a model with parameters, `unseen` is the trust in a prediction at a new value of them, from
    one state at the start of the training window. If the model has memory, that trust also holds
    the errors of forecasts that `continued` a history there. With no `unseen`, such a model has its
    errors `from_one_state`.

    `escape` holds some leads, and the share of a moving feature that has left the domain by each.
    """

    verdict: str
    reason: str
    advice: str
    origin: float
    reach: float
    tested: float
    beats_naive_until: float
    tests: int
    curves: Curves
    pattern: Float[np.ndarray, " unknowns"] | None
    showcase: Showcase
    output_curves: Curves | None = None
    unseen: "Trust | None" = None
    notes: tuple[str, ...] = ()
    trade_off: tuple[tuple[int, float], ...] = ()
    swing: float = 0.0
    long_run: LongRun | None = None
    epoch: Epoch | None = None
    continued: Curves | None = None
    from_one_state: Curves | None = None
    escape: Float[np.ndarray, "2 leads"] | None = None

    def error(self, times: Times, variable: str | None = None) -> Errors:
        """The expected |forecast - truth| / |truth| of the full state, or of a variable or output.

        Of a variable that is mostly offset, the error is over its variation instead. Over several
        variables it is the root mean square. The truth is taken without its noise.
        """
        curves, leads = self._of(variable), self._leads(times)
        return self._pick(np.hypot(curves.error_at(leads), self._escaped(curves, leads)), variable)

    def parts(self, times: Times, variable: str | None = None) -> dict[str, Errors]:
        """The shares of "modes", "dynamics" and "noise", and of "gaps" if any were filled.

        A moving feature that reaches the "edge" adds one more. Their squares add up to the error's.
        """
        curves = self._of(variable)
        parts = dict(zip(PARTS, curves.parts_at(self._leads(times)), strict=True))
        if curves.filled is not None:
            parts["gaps"] = np.broadcast_to(curves.filled, parts["modes"].shape)
        if self.escape is not None:
            parts["edge"] = self._escaped(curves, self._leads(times))
        return {name: self._pick(part, variable) for name, part in parts.items()}

    def naive(self, times: Times, variable: str | None = None) -> Errors:
        """The error of the last snapshot or of the mean, whichever is the better forecast."""
        return self._pick(self._of(variable).naive_at(self._leads(times)), variable)

    def headline(self) -> str:
        return f"{self.verdict}: {self.reason} {self.advice}".rstrip()

    def span(self) -> Float[np.ndarray, " times"]:
        """Even times over the forecast that the verdict is about."""
        return self.origin + self.reach * np.linspace(0, 1, 101)[1:]

    def rows(self) -> list[tuple[str, str]]:
        times, noise = self.span(), float(self.curves.overall(self.curves.noise))
        parts = (f"{percent(rms(v))} from {k}" for k, v in self.parts(times).items() if v.any())
        until, when = self.beats_naive_until, moment(times[-1], self.epoch)
        always = "in all tests, " if until >= self.tested else ""
        better = f"is better {always}up to {until:.3g} ahead"
        rows = [
            (
                "expected",
                f"error {percent(rms(self.error(times)))} up to {when}: {', '.join(parts)}",
            ),
            (
                "naive",
                f"the last snapshot or the mean errs by {percent(rms(self.naive(times)))}. The "
                f"model {better if until else 'is never better'}",
            ),
            ("tested", f"by {self.tests} back-test(s), up to {self.tested:.3g} ahead"),
        ]
        if len(names := self.curves.names) > 1:
            each = [self._describe(name) for name in names[:12]]
            rows.insert(1, ("of which", ", ".join(each if len(names) <= 12 else [*each, "..."])))
        if self.output_names:
            each = [self._describe(name) for name in self.output_names]
            rows.append(("outputs", ", ".join(each)))
        if (unseen := self.unseen) is not None:
            errors = [percent(rms(x(unseen.span()))) for x in (unseen.error, unseen.naive)]
            rows.append(("unseen", "error {} at a parameter left out (naive: {})".format(*errors)))
        if self.long_run is not None:
            rows.append(("climate", f"long runs have {self.long_run}"))
        if noise:
            rows.append(
                ("sensors", f"noise is {percent(noise)} of each snapshot, and not counted as error")
            )
        if self.trade_off:
            tried = ", ".join(f"{percent(error)} at r = {r}" for r, error in self.trade_off)
            rows.append(("r", f"chosen on held-back data, which gave {tried}"))
        return rows + [("note", note) for note in self.notes]

    def __repr__(self) -> str:
        return "\n".join([self.headline(), *(f"  {k:<8} {text}" for k, text in self.rows())])

    @property
    def output_names(self) -> tuple[str, ...]:
        return () if self.output_curves is None else self.output_curves.names

    def _describe(self, variable: str) -> str:
        curves, error = self._of(variable), percent(rms(self.error(self.span(), variable)))
        is_offset = bool(curves.yardsticks[curves.names.index(variable)] < 1)
        return f"{variable} {error} of its variation" if is_offset else f"{variable} {error}"

    def _escaped(self, curves: Curves, leads: np.ndarray) -> Float[np.ndarray, "*times names"]:
        known, shares = np.zeros((2, 1)) if self.escape is None else self.escape
        return np.sqrt(np.interp(leads, known, shares, left=0))[..., None] * curves.lost

    def _of(self, variable: str | None) -> Curves:
        if variable is not None:
            checks.one_of(variable, "The variable", [*self.curves.names, *self.output_names])
        return (
            self.output_curves
            if self.output_curves and variable in self.output_names
            else self.curves
        )

    def _leads(self, times: Times) -> np.ndarray:
        return np.maximum(
            checks.finite_array(on_clock(times, self.epoch), "the times") - self.origin, 0
        )

    def _pick(self, values: np.ndarray, variable: str | None) -> Errors:
        curves = self._of(variable)
        if variable is None:
            return curves.claimed(values)
        return (values / curves.yardsticks)[..., curves.names.index(variable)]


@final
@dataclass(frozen=True)
class Untested(Storable, tag="Untested"):
    """In place of `Trust`, for a model with no back-tests. It is false in an `if`."""

    reason: str = "The model was not back-tested."
    advice: str = "Fit it with trust=True."
    verdict = "unknown"

    def __bool__(self) -> bool:
        return False

    def error(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(f"The error is unknown. {self.reason} {self.advice}")

    parts = naive = error

    def headline(self) -> str:
        return f"no verdict: {self.reason} {self.advice}"

    def rows(self) -> list[tuple[str, str]]:
        return []

    def __repr__(self) -> str:
        return self.headline()


def normal_width(level: float) -> float:
    """The half width that holds this share of a standard normal variable."""
    return abs(float(ndtri((1 - checks.fraction(level, "level")) / 2)))


@lru_cache(64)
def _widening(scatter: float, freedom: float, level: float) -> float:
    """Of the band for a normal error, if the logarithm of its size follows Student's t."""
    logarithms = scatter * stdtrit(freedom, (np.arange(200) + 0.5) / 200)
    width = normal_width(level) / np.sqrt(2)

    def excess(log_widening: float) -> float:
        """The share that the band would hold, less the share that it should."""
        return erf(width * np.exp(np.minimum(log_widening - logarithms, 10))).mean() - level

    low, high = logarithms[0] - 1, logarithms[-1] + 1
    # At a level within round-off of 0 or 1, the excess may never change sign.
    root = brentq(excess, low, high) if excess(low) < 0 < excess(high) else high
    return float(np.exp(min(root, 100)))


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))


def percent(fraction: float) -> str:
    if 0 < fraction < 1e-5:
        return "under 0.001 %"
    return f"{float(f'{100 * fraction:.2g}'):g} %"
