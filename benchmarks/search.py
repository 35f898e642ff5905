"""The speed of the search: against an unpruned vmap, a Numba loop and opinf, and at scale."""

import math
from dataclasses import replace
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from common import (
    PAPER_FAMILY,
    ReportTable,
    burgers_problem,
    error_of,
    first_and_warm,
    main,
    peak_gigabytes,
    timed,
)

import ddvms_jax as dv
from ddvms_jax.cases import get_case, prepare
from ddvms_jax.dynamics.operators import monomial_pairs
from ddvms_jax.dynamics.steppers import as_stepper
from ddvms_jax.dynamics.stepping import Scheme
from ddvms_jax.recipes.closures.recipes import TwoScales
from ddvms_jax.recipes.closures.spaces import StackedSpace
from ddvms_jax.rom.record import Status
from ddvms_jax.search import execution
from ddvms_jax.search.kernel import Lane
from ddvms_jax.search.recipe import Runs
from ddvms_jax.search.tape import Tape

PLAIN = {"families": PAPER_FAMILY, "horizon": 1.0, "bounded": False}


def make_space(problem, family=PAPER_FAMILY, stepper="rk4"):
    return StackedSpace.of(problem, [family], [family], Scheme(as_stepper(stepper), np.inf))


def sample(problem, count=512):
    """Three-scale candidates at random, and their summed operators."""
    space = make_space(problem)
    highs = [problem.r, len(space.entries), len(space.entries)]
    triples = np.random.default_rng(0).integers(1, highs, (count, 3))
    models = (space.fit_model(triple, problem) for triple in triples)
    return triples, np.array([model.operators().weights() for model in models])


def make_run(space, problem, triples):
    """A function that takes these candidates through the whole training window."""
    stack, trial = (
        TwoScales(space, (), "", [0]).fit(Runs(problem)),
        dv.TrajectoryError().trials(problem)[0],
    )
    picker = stack.gather(np.zeros(1, int), None, None).picker
    lanes = Lane(
        triples.astype(np.int32), np.full(len(triples), np.inf), np.zeros((len(triples), problem.r))
    )
    tape = Tape.of(trial.windows, trial.weights, stack.example)
    return lambda: execution.Runner(dv.Execution(), stack, problem.r).run(
        picker, lanes, *tape, np.inf
    )


def plain_vmap(problem):
    """What one would write first: vmap over a scan of RK4 steps."""
    a, dt, (first, second) = problem.coefficients, 1e-3, monomial_pairs(problem.r)

    def score(weights):
        def rate(x):
            padded = jnp.concatenate([jnp.ones(1), x])
            return weights @ (padded[first] * padded[second])

        def step(x, reference):
            k1 = rate(x)
            k2 = rate(x + dt / 2 * k1)
            k3 = rate(x + dt / 2 * k2)
            x = x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + rate(x + dt * k3))
            return x, jnp.sum((x - reference) ** 2)

        return jax.lax.scan(step, a[0], a[1:])[1].sum() / len(a)

    return jax.jit(jax.vmap(score))


def pruning():
    problem = burgers_problem(17)
    rom, first, warm = first_and_warm(lambda: dv.select(problem, budget=math.inf, **PLAIN), 1)
    memory, count = peak_gigabytes(), len(rom.selection.candidates)
    weights, score = sample(problem)[1], plain_vmap(problem)
    times = {n: first_and_warm(lambda n=n: score(weights[:n]), 2)[2] / n for n in (32, 128, 256)}
    batch = min(times, key=times.get)
    total = times[batch] * count
    status = rom.selection.candidates.status
    whole = int(np.isin(status, [Status.FINISHED, Status.UNBOUNDED]).sum())
    rows = [
        [f"every candidate under vmap, in batches of {batch}; from a sample", count, total],
        ["our search, with compilation", whole, first],
        ["our search, warm", whole, warm],
    ]
    title = (
        f"Exhaustive 3S search, Burgers, r = 17: {count:,} candidates, best error "
        f"{rom.selection.error:.2e}, peak memory {memory:.2f} GB"
    )
    cells = [
        [name, f"{n:,}", f"{count - n:,}", f"{t:.1f}", f"{total / t:.0f}"] for name, n, t in rows
    ]
    headings = ["method", "fully integrated", "stopped early", "seconds", "speed-up"]
    return [ReportTable(title, headings, cells)]


def kernel():
    from numba_loop import scores

    rows = []
    for r in (7, 17):
        problem = burgers_problem(r)
        triples, weights = sample(problem, 2048)
        # Neither side may save work by stopping early, so both get only candidates that finish.
        reference = scores(weights, problem.coefficients, 1e-3)
        finite = np.flatnonzero(reference < 1)[:1024]
        triples, weights, reference = triples[finite], weights[finite], reference[finite]
        ours, _, warm = first_and_warm(make_run(make_space(problem), problem, triples))
        _, loop = timed(lambda: scores(weights, problem.coefficients, 1e-3), 3)
        rates = [f"{len(finite) / t:,.0f}" for t in (warm, loop)]
        rows.append(
            [
                str(r),
                *rates,
                f"{warm / loop:.2f}",
                f"{np.median(abs(ours.cost / reference - 1)):.0e}",
            ]
        )
    headings = ["r", "our kernel", "Numba", "our time / Numba's", "median difference in score"]
    return [ReportTable("Unpruned candidates a second, 1000 RK4 steps, all cores", headings, rows)]


def opinf():
    import peers

    ridge = dv.Family(dv.Quadratic(), dv.Ridge())
    # At solve_ivp's default tolerance, integration error would hide which candidate is best.
    accurate, rows = {"rtol": 1e-6, "atol": 1e-8}, []
    for r, family in product((7, 17), (PAPER_FAMILY, ridge)):
        problem, options = burgers_problem(r), PLAIN | {"families": family, "closure": "2s"}

        def ours(**more):
            return dv.select(problem, **options, **more)

        found = []
        for stepper in ("rk4", "crank-nicolson"):
            rom, first = timed(lambda: jax.clear_caches() or ours(stepper=stepper), 3)
            found.append((f"ours, {stepper}, with compilation", rom, first))
            found.append((f"ours, {stepper}, warm", *timed(lambda: ours(stepper=stepper), 5)))
        choices = [choice for choice in rom.selection.candidates.choices if choice]
        values = np.array([c.tolerance if family is ridge else c.value for c in choices])
        solver = peers.PaperRidge(1.0) if family is ridge else peers.PaperRanks(1)
        theirs = peers.make_rom(problem, solver, galerkin=True)
        search = {"gridsearch_only": True, "predict_options": accurate}
        _, reference = timed(lambda: peers.select(theirs, problem, values, True, **search))
        lines = [("opinf", reference, peers.error_of(theirs, problem, **accurate))]
        lines += [(name, seconds, error_of(model, problem)) for name, model, seconds in found]
        study = [str(r), f"{len(values)} {choices[0].parameter}s"]
        rows += [
            [*study, name, f"{seconds:.3g}", f"{reference / seconds:.3g}", f"{error:.2e}"]
            for name, seconds, error in lines
        ]
    headings = ["r", "candidates", "search", "seconds", "speed-up", "error of the selected model"]
    return [
        ReportTable("2S search on Burgers, against opinf on the same candidates", headings, rows)
    ]


def profile():
    case = get_case("step")
    step = prepare.reduced_data(case, case.regimes["reconstructive"], case.ranks).training(60)
    rows = []
    for name, problem in (
        ("Burgers", burgers_problem(7)),
        ("Burgers", burgers_problem(17)),
        ("step", step),
    ):
        family = dv.Family(dv.Quadratic(normalize=True), dv.Ridge())
        triples = np.tile([0, 14, 14], (4 if problem.r == 60 else 64, 1))
        fresh = replace(problem)
        _, fitting = timed(lambda: make_space(fresh, family).fit_pool(triples, fresh))
        for stepper in (dv.RK4(), dv.BackwardEuler(), dv.LinearisedBDF2(), dv.CrankNicolson()):
            jax.clear_caches()
            run = make_run(make_space(fresh, family, stepper), fresh, triples)
            outcome, first, warm = first_and_warm(run, 2)
            cost = f"{1e6 * warm / outcome.steps.sum():.2f}"
            times = [f"{fitting:.2f}", f"{max(first - warm, 0):.2f}", cost]
            rows.append([name, str(problem.r), type(stepper).__name__, *times])
    headings = ["case", "r", "stepper", "SVD and fits, s", "compilation, s", "µs a candidate step"]
    return [ReportTable("Where a search's time goes, on all cores", headings, rows)]


def scaling():
    problem, rows = burgers_problem(7), []
    for weights in (12, 38):
        family = dv.Family(dv.Quadratic(), dv.Ridge(np.logspace(-3, -10, weights).tolist()))
        options = PLAIN | {"families": family, "budget": math.inf}
        row = []
        for prune in (True, False):
            settings = dv.Execution(prune=prune)
            rom, _, warm = first_and_warm(
                lambda o=options, e=settings: dv.select(problem, execution=e, **o), 2
            )
            row.append(f"{warm:.3f}")
        rows.append([f"{len(rom.selection.candidates):,}", *row])
    return [
        ReportTable(
            "Ten times the candidates, r = 7", ["candidates", "pruned, s", "unpruned, s"], rows
        )
    ]


def wide():
    case = get_case("step")
    problem = prepare.reduced_data(case, case.regimes["reconstructive"], [60]).training(60)
    rows = [
        [name, f"{timed(lambda: dv.select(replace(problem), trust=trust))[1]:.0f}"]
        for name, trust in (("the search", False), ("with its back-tests", True))
    ]
    return [
        ReportTable("A default fit of the step's reduced data at r = 60", ["", "seconds"], rows)
    ]


if __name__ == "__main__":
    sections = (pruning, kernel, opinf, profile, scaling, wide)
    main(__file__, {section.__name__: section for section in sections})
