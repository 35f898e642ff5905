"""One prediction against opinf, SciPy and plain diffrax, and the ROM's speed-up over the FOM."""

import diffrax
import jax
import numpy as np
from common import Table, burgers_problem, first_and_warm, main, rms, timed
from scipy.integrate import solve_ivp

import ddvms_jax as dv
from ddvms_jax.cases import CASES, prepare
from ddvms_jax.dynamics.operators import monomial_pairs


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
    return [Table("One Burgers prediction at r = 7, with 1001 outputs", headings, rows)]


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
    return [Table(title, ["case", "r", "FOM", "ROM, coefficients only", "speed-up"], rows)]


if __name__ == "__main__":
    main(__file__, {"peers": peers, "speedup": speedup})
