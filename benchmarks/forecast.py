"""Blind forecasts of the last 30 % of a run, beside DMD, BOP-DMD, opinf and the naive guess."""

import warnings
from functools import partial

import numpy as np
import opinf
import problems
from common import ReportTable, cell, expected_error, main, peak_gigabytes, timed
from pydmd import BOPDMD

import ddvms_jax as dv


def exact_dmd(a, times, ahead):
    step, path = np.linalg.lstsq(a[:-1], a[1:])[0], [a[-1]]
    for _ in ahead:
        path.append(path[-1] @ step)
    return np.array(path[1:])


def optimised_dmd(a, times, ahead):
    fitted = BOPDMD(svd_rank=a.shape[1], eig_constraints={"stable"})
    fitted.fit(a.T, times - times[0])
    return fitted.forecast(ahead - times[0]).T.real


def inferred(a, times, ahead, operators="cAH", ridges=19):
    model = opinf.models.ContinuousModel(operators, solver=opinf.lstsq.L2Solver())
    size = np.abs(a).max()
    rom = opinf.ROM(model=model, ddt_estimator=opinf.ddt.UniformFiniteDifferencer(times, "ord6"))
    search = {"test_time_length": np.ptp(times), "gridsearch_only": True}
    rom.fit_regselect_continuous(np.logspace(-7, 2, ridges), times, a.T / size, **search)
    return size * rom.predict(a[-1] / size, np.append(times[-1], ahead)).T[1:]


PEERS = {"DMD": exact_dmd, "BOP-DMD": optimised_dmd, "opinf": inferred}
PEERS["cubic opinf"] = partial(inferred, operators="cAHG")


class Trial:
    """A problem's noisy first part, and its true rest."""

    def __init__(self, problem):
        truth, cut = problem.make(problem.times), round(0.7 * len(problem.times))
        self.count, self.r = problem.variables, problem.r
        width = truth.shape[1] // self.count
        spread = np.sqrt(self.by_variable(truth.var(axis=0)[None])).repeat(width)
        noise = problem.noise * spread * np.random.default_rng(1).standard_normal(truth[:cut].shape)
        names = {f"field {k}": width for k in range(self.count)} if self.count > 1 else None
        self.seen = dv.Snapshots(truth[:cut] + noise, problem.times[:cut], variables=names)
        self.truth, self.ahead = truth[cut:], problem.times[cut:]

    def by_variable(self, squares):
        return squares.reshape(len(squares), self.count, -1).mean(axis=(0, 2))

    def error(self, forecast, *arguments):
        try:
            misses = self.by_variable((forecast(*arguments) - self.truth) ** 2)
        except (RuntimeError, ValueError, np.linalg.LinAlgError):
            return np.inf
        error = np.sqrt(np.mean(misses / self.by_variable(self.truth**2)))
        return float(error) if np.isfinite(error) else np.inf

    def rivals(self):
        """They get the same modes as we do, and so the same scaling of the variables."""
        basis, states = dv.pod(self.seen, self.r), self.seen.states
        data = (basis.project(states), self.seen.times, self.ahead)
        errors = {"naive": min(self.error(np.array, x) for x in (states[-1], states.mean(0)))}
        for name, peer in PEERS.items():
            errors[name] = self.error(lambda: basis.reconstruct(peer(*data)))
        return errors


def measure(problem):
    trial = Trial(problem)
    rivals, plain = trial.rivals(), dv.fit(trial.seen, r=problem.r, center=False, trust=False)
    rom, seconds = timed(lambda: dv.fit(trial.seen, r=problem.r, model="auto"))
    chosen, choosing = timed(lambda: dv.fit(trial.seen))
    quadratic, auto, free = (trial.error(x.forecast, trial.ahead) for x in (plain, rom, chosen))
    low, high = rom.band(trial.ahead)
    return {
        "r": problem.r,
        **rivals,
        "quadratic": quadratic,
        "auto": auto,
        "auto / best rival": auto / min(rivals.values()),
        "verdict": rom.trust.verdict,
        "expected": expected_error(rom.trust, trial.ahead),
        "band holds": np.mean((low <= trial.truth) & (trial.truth <= high)),
        "half width / error": np.linalg.norm(high - low)
        / np.linalg.norm(high + low - 2 * trial.truth),
        "seconds": seconds,
        "r if chosen": chosen.r,
        "its error": free,
        "its seconds": choosing,
    }


def typical(ratios):
    """The geometric mean, in which no problem counts for more than a factor of 100."""
    return np.exp(np.log(np.clip(ratios, 0.01, 100)).mean())


def contest(title, collection):
    warnings.simplefilter("ignore")
    rows = {name: measure(problem) for name, problem in collection.items()}
    names = list(next(iter(rows.values())))
    of = {name: np.array([row[name] for row in rows.values()]) for name in names}
    ratios, covers = of["auto / best rival"], of["band holds"]
    surprises = np.maximum(of["auto"], 1e-3) / np.maximum(of["expected"], 1e-3)
    accuracy = (
        f"{title}: best or within 5 % in {np.sum(ratios <= 1.05)} of {len(rows)}. Ours over the "
        f"best rival has a geometric mean of {typical(ratios):.2f} "
        f"({typical(ratios * of['quadratic'] / of['auto']):.2f} if quadratic), and is "
        f"{ratios.max():.2g} at worst"
    )
    honesty = (
        f"The expected error is within 3 times in {np.sum(np.abs(np.log(surprises)) <= np.log(3))}"
        f" of {len(rows)}, and at worst {surprises.max():.2g} times too low. The 90 % band holds "
        f"{np.median(covers):.0%} in the median, and {covers.min():.0%} at worst"
    )

    def table(title, columns):
        cells = [[name, *(cell(row[x]) for x in columns)] for name, row in rows.items()]
        return ReportTable(title, ["problem", *columns], cells)

    split = names.index("verdict")
    return [table(accuracy, names[:split]), table(honesty, names[split:])]


def scaling():
    rows = []
    for count in (2_000, 2_000, 20_000):
        problem = problems.Problem(problems.HARMONICS, problems.grid(count / 6, count), 5, 0.05)
        seen = Trial(problem).seen
        _, seconds = timed(lambda: dv.fit(seen, r=5, model="auto"))
        rows.append([f"{len(seen):,}", f"{seconds:.1f}", f"{peak_gigabytes():.2f}"])
    title = "A noisy run at r = 5, and one ten times as long, after a first fit has compiled"
    return [ReportTable(title, ["snapshots", "seconds", "the process's peak, GB"], rows[1:])]


if __name__ == "__main__":
    sections = {
        "development": lambda: contest(
            "Kinds that the rule was developed on", problems.DEVELOPMENT
        ),
        "unseen": lambda: contest("Problems run only once the rule was fixed", problems.UNSEEN),
        "scaling": scaling,
    }
    main(__file__, sections)
