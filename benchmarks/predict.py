"""One prediction against opinf, SciPy and plain diffrax, and the ROM's speed-up over the FOM."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from common import burgers_problem, cell, first_and_warm, main, rms, timed
from scipy.integrate import solve_ivp

import ddvms_jax as dv
from ddvms_jax.cases import CASES, prepare
from ddvms_jax.dynamics.operators import monomial_pairs
from ddvms_jax.dynamics.rollout import follow, start_at
from ddvms_jax.report.results import ReportTable


def peers():
    import opinf
    from peers import fixed_operators

    problem = burgers_problem(7)
    rom = dv.select(problem, horizon=1.0)
    a0, times, operators = problem.coefficients[0], problem.times, rom.model.operators()
    weights, (first, second) = np.asarray(operators.weights()), monomial_pairs(7)

    def rate(t, a):
        padded = np.concatenate([[1.0], a])
        return weights @ (padded[first] * padded[second])

    def scipy(tolerance, method):
        return solve_ivp(rate, (0, 1), a0, method, times, rtol=tolerance, atol=tolerance / 100).y.T

    model = opinf.models.ContinuousModel(fixed_operators(operators))

    def theirs(tolerance, method):
        return model.predict(a0, times, method=method, rtol=tolerance, atol=tolerance / 100).T

    @jax.jit
    def adaptive(tolerance):
        term = diffrax.ODETerm(lambda t, a, _: operators(a))
        controller, saveat = (
            diffrax.PIDController(tolerance, tolerance / 100),
            diffrax.SaveAt(ts=times),
        )
        options = {"saveat": saveat, "stepsize_controller": controller}
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, None, a0, **options).ys

    exact = scipy(1e-13, "DOP853")
    jax.clear_caches()
    path, compiling, ours = first_and_warm(lambda: rom.integrate(a0, times), 50)
    goal = rms(path - exact)
    rows = [["`rom.integrate`", f"{compiling - ours:.2f}", f"{1e3 * ours:.2f}", "1", f"{goal:.1e}"]]
    for name, solve, methods in (
        ("opinf `predict`", theirs, ("RK45", "DOP853", "LSODA")),
        ("SciPy `solve_ivp`", scipy, ("RK45", "DOP853", "LSODA")),
        ("diffrax `diffeqsolve`", lambda tolerance, _: adaptive(tolerance), ("Tsit5",)),
    ):
        attempts = []
        compiling = timed(lambda s=solve, m=methods: s(1e-3, m[0]))[1] if "diffrax" in name else 0
        for method in methods:
            # Each peer gets its best method, at the loosest tolerance that is about as accurate.
            for tolerance in np.logspace(-4, -12, 17).tolist():
                if (error := rms(solve(tolerance, method) - exact)) <= 1.5 * goal:
                    break
            seconds = timed(lambda s=solve, t=tolerance, m=method: s(t, m), 10)[1]
            attempts.append((seconds, method, error))
        seconds, method, error = min(attempts)
        cells = [
            f"{compiling:.2f}",
            f"{1e3 * seconds:.2f}",
            f"{seconds / ours:.1f}",
            f"{error:.1e}",
        ]
        rows.append([f"{name}, {method}", *cells])
    headings = ["method", "compilation, s", "warm, ms", "time / ours", "integration error"]
    return [ReportTable("One Burgers prediction at r = 7, with 1001 outputs", headings, rows)]


def loops():
    """The same solver, vector field and steps, in our loop and in diffrax's, with no checks."""
    rows, dt = [], 2.0**-13
    for r in (4, 20):
        problem = burgers_problem(r)
        rom = dv.select(problem, closure="none", max_step=dt, horizon=1.0)
        equation, a0 = rom.simulator(), problem.coefficients[0]
        term = diffrax.ODETerm(equation.field)
        for steps in (100, 2000):
            times = dt * np.arange(steps + 1)
            ours, *theirs = (
                time_loop(solve, a0)
                for solve in (
                    our_loop(equation, times),
                    diffrax_loop(term, times, dt, diffrax.ConstantStepSize()),
                    diffrax_loop(term, times, None, diffrax.StepTo(times)),
                )
            )
            assert all(np.allclose(path, ours[0], rtol=0, atol=1e-10) for path, _ in theirs)
            # diffrax gets the quicker of its two controllers in each column.
            best = np.min([seconds for _, seconds in theirs], axis=0)
            for name, seconds in (("ours", ours[1]), ("`diffeqsolve`", best)):
                rows.append([str(r), str(steps), name, *map(cell, seconds * [1, 1e3, 1, 1e3])])
    headings = ["r", "steps", "loop", "first call, s", "warm, ms"]
    headings += ["first gradient, s", "warm gradient, ms"]
    return [ReportTable("RK4 with fixed steps on Burgers' equation", headings, rows)]


def our_loop(equation, times):
    def solve(a0):
        steps = equation.plan_steps(times, len(a0))
        return follow(equation, start_at(equation, a0, None), steps, None)

    return solve


def diffrax_loop(term, times, dt, controller):
    @jax.jit
    def solve(a0):
        saveat = diffrax.SaveAt(t0=True, steps=True)
        # A checkpoint at every step, as in our loop, makes its gradient quickest.
        adjoint = diffrax.RecursiveCheckpointAdjoint(checkpoints=len(times))
        options = {"saveat": saveat, "stepsize_controller": controller, "adjoint": adjoint}
        options |= {"max_steps": len(times) - 1, "throw": False}
        return diffrax.diffeqsolve(term, dv.RK4(), 0.0, times[-1], dt, a0, **options).ys

    return solve


def time_loop(solve, a0):
    """The path, and the seconds of a first and a warm call, and of a first and a warm gradient."""
    jax.clear_caches()
    path, *plain = first_and_warm(lambda: solve(a0), 30)
    gradient = jax.jit(jax.grad(lambda a: jnp.sum(solve(a) ** 2)))
    _, *differentiated = first_and_warm(lambda: gradient(a0), 10)
    return path, np.array([*plain, *differentiated])


def speedup():
    rows = []
    for name, r, steps in [("burgers", 7, 200), ("qge", 20, 10), ("step", 20, 12)] + [
        (name, 8, 25) for name in CASES if name.startswith("cylinder")
    ]:
        case = CASES[name]
        problem = prepare.reduced_data(case, case.regimes["reconstructive"], [r]).training(r)
        family = dv.Family(dv.Quadratic(normalize=True), dv.Ridge(1e-6))
        if name == "qge":
            family = dv.Family(dv.Conserving(normalize=True), dv.Ridge(1e-4))
        rom = dv.select(
            problem, families=family, stepper=case.default_stepper, horizon=problem.times[-1]
        )
        path, _, warm = first_and_warm(
            lambda m=rom, p=problem: m.integrate(p.coefficients[0], p.times)
        )
        assert np.isfinite(path).all()
        solver, span = case.solver(case.settings)[0], steps * case.settings.spacing
        spun_up = 2.0 if name == "qge" else span
        state = solver.advance(solver.start(), spun_up)
        if name == "burgers":
            solver.advance(state, 2 * span)
        _, seconds = timed(lambda s=solver, x=state, t=spun_up + span: s.advance(x, t))
        full, reduced = seconds / span, warm / np.ptp(problem.times)
        rows.append([name, str(r), f"{full:.3g}", f"{reduced:.3g}", f"{full / reduced:,.0f}"])
    title = "Seconds for one unit of simulated time. The FOM is timed over a short, early stretch"
    return [ReportTable(title, ["case", "r", "FOM", "ROM, coefficients only", "speed-up"], rows)]


if __name__ == "__main__":
    main(__file__, {"peers": peers, "loops": loops, "speedup": speedup})
