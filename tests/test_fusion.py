"""The single kernel. XLA aborts on some programs, so each kind that gets one is compiled here."""

import threading
from types import SimpleNamespace

import jax
import jax.experimental.xla_metadata
import numpy as np
import pytest
from helpers import slow

import ddvms_jax as dv
from ddvms_jax.closure.layout import Layout
from ddvms_jax.dynamics import compiling, fusion
from ddvms_jax.dynamics.driven import InputFactors, ParameterFactors, Product
from ddvms_jax.dynamics.equation import Equation
from ddvms_jax.dynamics.features import Features
from ddvms_jax.dynamics.model import galerkin_model
from ddvms_jax.dynamics.monomials import QUADRATIC, Monomials
from ddvms_jax.dynamics.operators import Operators
from ddvms_jax.dynamics.rollout import rollout
from ddvms_jax.dynamics.sampled import Sampled
from ddvms_jax.dynamics.steppers import SOLVERS, as_stepper
from ddvms_jax.dynamics.stepping import Scheme
from ddvms_jax.dynamics.term import Drive
from ddvms_jax.dynamics.windows import Windows
from ddvms_jax.recipes.closures.recipes import ClosurePicker
from ddvms_jax.reduction.problem import Run
from ddvms_jax.search.execution import Runner
from ddvms_jax.search.kernel import Lane
from ddvms_jax.search.tape import Tape, Weights

TIMES = 1e-3 * np.arange(8)
FORMULAS = [(), (), ("1 / p0", "log(p0)"), ("1",), ("p0 ** 0", "sin(p0)", "tanh(p0) * exp(p0)")]


@pytest.fixture(autouse=True)
def refused(monkeypatch):
    monkeypatch.setattr(fusion, "_refused", event := threading.Event())
    return event


def random_features(random, parameters, inputs):
    rich, blocks = random.random() < 0.6, [QUADRATIC]
    if random.random() < 0.25:
        blocks.append(Monomials(3, 3, leading=10))
    if parameters:
        table, formulas = 1 + random.random((40, parameters)), FORMULAS[random.integers(5)]
        factors = ParameterFactors.of(table, formulas)
        blocks.append(Product(factors, Monomials(0, 1 + rich)))
    if inputs:
        pushes = InputFactors.of(random.standard_normal((50, inputs)))
        blocks.append(direct := Product(pushes, Monomials(0, 0)))
        if parameters:
            blocks.append(Product(factors, direct))
        if rich:
            blocks.append(Product(pushes, Monomials(1, 1)))
    return Features(tuple(blocks))


def random_equation(random, r, parameters, inputs):
    normal, views, others = random.standard_normal, {}, {}
    if inputs and random.random() < 0.3:
        views["input_matrix"] = normal((r, inputs))
    if parameters and random.random() < 0.3:
        slopes = (normal((parameters, *[r] * n)) / r**n / parameters for n in (1, 2, 3))
        views["parametric"] = Operators(*slopes)
    if points := random.choice([0, 0, 0, 20, 300]):
        pieces, lift = np.zeros((points, 8, 4)), normal((r, points)) / points
        pieces[..., 0], pieces[..., 1] = np.arange(8), 1
        others["sampled"] = Sampled(normal((points, r)), np.full(points, 4.0), pieces, lift)
    return galerkin_model(Operators(np.zeros(r), -np.eye(r), np.zeros((r, r, r))), others, **views)


@pytest.mark.parametrize("seed", [*range(12), *slow(*range(12, 150))])
def test_any_model_is_raced_and_integrated_as_its_rates_say(seed, refused):
    random = np.random.default_rng(seed)
    r = int(random.choice([1, 2, 3, 5, 8, 12, 16, 21, 26, fusion.MAX_FUSED_R]))
    parameters, inputs = random.choice([0, 1, 2, 3, 4, 8, 30]), random.choice([0, 0, 1, 2, 5, 30])
    scheme = Scheme(as_stepper(random.choice(["rk4", "rk4", *SOLVERS])), 1e-3)
    execution = dv.Execution(precision=random.choice(["float64", "float64", "float32"]), threads=1)
    features = random_features(random, parameters, inputs)
    equation = random_equation(random, r, parameters, inputs)
    count = len(features.degrees(r))
    weights = random.standard_normal((2, r, count)) / count
    values = 1 + random.random(parameters) if parameters else None
    pushes = np.tile(random.standard_normal(inputs), (8, 1)) if inputs else None
    start, model = random.standard_normal(r) / r, equation.closed(features, weights[1])
    run = Run(TIMES, np.tile(start, (8, 1)), np.zeros((8, r)), values, pushes)

    windows = Windows([run.history.last(1)], [run.history])
    path = rollout(Equation(model, scheme), windows)[0]
    known = Equation(equation, scheme).at(values).strip()
    example = Equation(equation, scheme).at(values).plus(features.terms(weights[0]).values())
    stack = SimpleNamespace(is_fusible=lambda: example.is_fusible() and features.is_fusible())
    stack.example = example
    lane = Lane(np.array([[0, 1, 1]], np.int32), np.array([np.inf]), np.zeros((1, r)))
    picker, tape = (
        ClosurePicker(known, weights, Layout(features)),
        Tape.of(windows, Weights(1.0), example),
    )
    cost = Runner(execution, stack, r).run(picker, lane, *tape, 1e3).cost[0]

    drive = Drive(*(None if part is None else part[1:] for part in run.drive))
    rates = model.rates((path[1:] + path[:-1]) / 2, drive)
    assert np.linalg.norm(np.diff(path, axis=0) / 1e-3 - rates) < 0.01 * np.linalg.norm(rates)
    assert cost == pytest.approx(np.sum((path - start) ** 2), rel=2e-3)
    assert not refused.is_set()


def test_a_kernel_that_xla_refuses_is_run_as_a_plain_loop(refused):
    tries = []

    def run(fuse):
        tries.append(fuse)
        if fuse:
            raise jax.errors.JaxRuntimeError("UNIMPLEMENTED")
        return "plain"

    assert [fusion.try_fused(run, True) for _ in range(2)] == ["plain", "plain"]
    assert tries == [True, False, False]


def test_a_release_of_jax_that_was_never_tested_gets_no_single_kernel(monkeypatch):
    monkeypatch.setattr(jax, "__version_info__", (*fusion.LAST_TESTED_JAX, 0))
    assert fusion.can_fuse(dv.RK4(), 3, [])
    monkeypatch.setattr(jax, "__version_info__", (0, fusion.LAST_TESTED_JAX[1] + 1, 0))
    assert not fusion.can_fuse(dv.RK4(), 3, [])


def test_the_single_kernel_is_used_only_if_xla_honours_the_request(monkeypatch):
    assert fusion.is_honoured.__wrapped__()
    monkeypatch.setattr(jax.experimental.xla_metadata, "set_xla_metadata", lambda x, **_: x)
    assert not fusion.is_honoured.__wrapped__()


@pytest.mark.parametrize("options", [compiling._OPTIONS, {"xla_no_such_option": True}])
def test_a_quick_compilation_works_whether_or_not_xla_knows_its_options(monkeypatch, options):
    monkeypatch.setattr(compiling, "_OPTIONS", options)
    monkeypatch.setattr(compiling, "_find_options", compiling._find_options.__wrapped__)
    x = np.linspace(0, 1, 7)
    np.testing.assert_allclose(compiling.jit_quickly(jax.numpy.cumsum)(x), np.cumsum(x))
