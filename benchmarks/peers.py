"""opinf, set up as its documentation advises, and the adapters that the comparisons need."""

import warnings

import numpy as np
import opinf
from common import rms


class PaperFeatures:
    """Adapter: weights mixed products by sqrt(2), so that a candidate means our closure."""

    def fit(self, data_matrix, lhs_matrix):
        row, column = np.tril_indices(len(lhs_matrix))
        self._scales = np.append(np.ones(len(lhs_matrix)), np.where(row == column, 1, np.sqrt(2)))
        return super().fit(data_matrix * self._scales, lhs_matrix)

    def solve(self):
        return super().solve() * self._scales


class PaperRanks(PaperFeatures, opinf.lstsq.TruncatedSVDSolver):
    """Adapter: lets `fit_regselect_continuous` search ranks, which it sets as `regularizer`."""

    @property
    def regularizer(self):
        return self.num_svdmodes

    @regularizer.setter
    def regularizer(self, rank):
        self.num_svdmodes = int(np.clip(round(float(rank)), 1, self.max_modes))


class PaperRidge(PaperFeatures, opinf.lstsq.L2Solver):
    pass


def make_rom(problem, solver, galerkin, constant=False):
    """With `galerkin`, opinf gets our operators as fixed terms, and learns only the closure."""
    operators = [opinf.operators.LinearOperator(), opinf.operators.QuadraticOperator()]
    if constant:
        operators.append(opinf.operators.ConstantOperator())
    if galerkin:
        operators += fixed_operators(problem.galerkin.galerkin)
    with warnings.catch_warnings(action="ignore"):
        model = opinf.models.ContinuousModel(operators, solver=solver)
    estimator = None if galerkin else opinf.ddt.UniformFiniteDifferencer(problem.times, "ord6")
    return opinf.ROM(model=model, ddt_estimator=estimator)


def fixed_operators(operators):
    r = len(operators.constant)
    return [
        opinf.operators.ConstantOperator(np.array(operators.constant)),
        opinf.operators.LinearOperator(np.array(operators.linear)),
        opinf.operators.QuadraticOperator(np.array(operators.quadratic).reshape(r, r * r)),
    ]


def select(rom, problem, candidates, galerkin, extension=0.0, **options):
    """Returns False if opinf finds no stable candidate."""
    rates = [problem.runs[0].rates.T] if galerkin else None
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        try:
            rom.fit_regselect_continuous(
                candidates,
                train_time_domains=[problem.times],
                states=[problem.coefficients.T],
                ddts=rates,
                test_time_length=extension,
                **options,
            )
        except RuntimeError:
            return False
    return True


def error_of(rom, problem, **options):
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        path = rom.predict(problem.coefficients[0], problem.times, **options).T
    return rms(path - problem.coefficients) if len(path) == len(problem.times) else np.inf
