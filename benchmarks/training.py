"""What training through the integrator gains and costs, and models with parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from common import ReportTable, error_of, main, timed

import ddvms_jax as dv
from ddvms_jax.cases import get_case, prepare
from ddvms_jax.cases.published import published_errors
from ddvms_jax.rom.record import format_error
from fom.burgers import Burgers

#: Viscosities, elements and snapshots: the paper's discretisation, and a coarser one.
FAMILIES = (((0.001, 0.002, 0.003, 0.004), 2048, 1001), ((0.002, 0.004, 0.006, 0.008), 1024, 501))


def data_of(name, regime, ranks):
    case = get_case(name)
    return case, prepare.reduced_data(case, case.regimes[regime], ranks)


def burgers():
    _, data = data_of("burgers", "reconstructive", [17])
    rows = []
    for r in (3, 7, 11, 17):
        problem = data.training(r)
        rom = dv.select(problem, horizon=1.0)
        refined, seconds = timed(lambda m=rom, p=problem: dv.refine(m, p))
        before, after = error_of(rom, problem), error_of(refined, problem)
        paper = published_errors()["burgers", "reconstructive", None, None, r, "3s"]
        errors = [format_error(error) for error in (before, after, paper)]
        rows.append(
            [str(r), *errors, f"{before / after:.2f}", f"{paper / after:.0f}", f"{seconds:.0f}"]
        )
    headings = ["r", "3S", "refined", "paper's 3S", "3S / refined", "paper / refined", "seconds"]
    return [ReportTable("Burgers, reconstructive: RMS error", headings, rows)]


def closures():
    rows = []
    for name, r in (("burgers", 7), ("cylinder-re1000", 6), ("step", 10)):
        case, data = data_of(name, "reconstructive" if name == "step" else "predictive", [r])
        # The step's basis has seen all snapshots. Only its closure is kept from the last 30 %.
        training = data.training(r).between(stop=135 if name == "step" else np.inf)
        test = data.test(r, (training.times[-1], data.times[-1]))
        options = {"stepper": case.default_stepper, "horizon": data.times[-1]}
        rom, seconds = timed(lambda p=training, o=options: dv.select(p, **o))
        models = {"least squares": (rom, seconds)}
        for method in ("closure", "ridge", "neural", "neural-bounded"):
            settings = {"method": method, "steps": 60, "patience": 20, "width": 16}
            models[f"refined: {method}"] = timed(
                lambda m=rom, p=training, s=settings: dv.refine(m, p, **s)
            )
        for label, (model, seconds) in models.items():
            errors = [format_error(error_of(model, part)) for part in (training, test)]
            unchanged = model is not rom and model.model is rom.model
            rows.append(
                [
                    name,
                    str(r),
                    label + " (no gain, so unchanged)" * unchanged,
                    *errors,
                    f"{seconds:.0f}",
                ]
            )
    headings = ["case", "r", "closure", "training window", "beyond it", "seconds"]
    return [
        ReportTable(
            "RMS error of blind forecasts, with at most 60 steps of training", headings, rows
        )
    ]


def parameters():
    return [family(*settings) for settings in FAMILIES]


def family(viscosities, elements, count):
    times, r = np.linspace(0, 1, count), 7

    def build(viscosity):
        return Burgers(viscosity, elements)

    def run(viscosity):
        return dv.Snapshots(build(viscosity).solve(times), times, parameters=viscosity)

    runs, system = [run(viscosity) for viscosity in viscosities], dv.Parametric(build)
    rom = dv.fit(runs, system, r=r, horizon=1.0, center=False)
    galerkin = dv.fit(runs, system, r=r, horizon=1.0, center=False, closure="none", bounded=False)
    refined, rows, random = dv.refine(rom, runs), [], np.random.default_rng(0)
    points, seen = np.linspace(0, elements, 34).astype(int)[1:-1], slice(None, None, count // 100)
    for viscosity in np.convolve(viscosities, [0.5, 0.5], "valid"):
        truth = run(viscosity)
        test = dv.reduce(truth, None, rom.basis)
        errors = [error_of(model, test, parameters=viscosity) for model in (galerkin, rom, refined)]
        observed = truth.states[seen, points] + 0.01 * random.standard_normal((101, len(points)))
        data = (test.coefficients[0], times[seen], points, observed, 0.9 * np.mean(viscosities))
        misses = [f"{recover(model, *data) / viscosity - 1:+.1%}" for model in (rom, refined)]
        rows.append([f"{viscosity:g}", *map(format_error, errors), *misses])
    headings = ["viscosity", "Galerkin", "3S", "refined", "recovered by 3S", "by refined"]
    title = f"Burgers at r = {r}, {elements} elements, {count} snapshots, trained at {viscosities}"
    return ReportTable(title, headings, rows)


def recover(rom, a0, times, points, observed, guess):
    """Gradient descent on the logarithm of the viscosity."""

    @jax.jit
    @jax.grad
    def slope(logarithm):
        path = rom.integrate(a0, times, parameters=jnp.exp(logarithm))
        return jnp.log(jnp.mean((path @ rom.basis.modes[points].T - observed) ** 2))

    optimizer, logarithm = optax.adam(optax.cosine_decay_schedule(0.1, 120)), jnp.log(guess)
    state = optimizer.init(logarithm)
    for _ in range(120):
        update, state = optimizer.update(slope(logarithm), state)
        logarithm += update
    return float(jnp.exp(logarithm))


if __name__ == "__main__":
    sections = (burgers, closures, parameters)
    main(__file__, {section.__name__: section for section in sections})
