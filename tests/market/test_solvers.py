import numpy as np
import pytest
from scipy.optimize import linprog

from dlmp.common.errors import ClearingError, InfeasibleError
from dlmp.market.affine import Affine
from dlmp.market.problem import Problem
from dlmp.market.solver import route as solvers
from dlmp.market.solver.polish import polish
from dlmp.market.solver.program import Point, optimality_error


def merit_order(demand=1.5):
    """The second of three units is marginal, at 20 + 2 * 0.5."""
    problem = Problem()
    p = problem.variables("p", (3,), 0, 1)
    problem.cost(np.array([10, 20, 30]) * p)
    problem.cost_squares(1, p)
    problem.equate("balance", p.sum(), demand)
    return problem, p


def test_osqp_goes_first():
    problem, p = merit_order()
    solution = problem.solve()
    assert solution.solver == "osqp"
    assert solution[p] == pytest.approx([1, 0.5, 0], abs=1e-6)
    assert solution.duals["balance"] == pytest.approx(21, abs=1e-5)
    assert solution.objective == pytest.approx(21.25)


def first_optimum(program, points):
    return next((point for point in points if optimality_error(program, point) <= 1), None)


def wrong_answer(program, *_):
    return Point(np.full(3, np.nan), np.zeros(program.matrix.shape[0]))


def test_clarabel_takes_over_when_osqps_answer_fails_the_check(monkeypatch):
    monkeypatch.setattr(solvers, "_osqp", lambda program, start: [wrong_answer(program)])
    solution = merit_order()[0].solve()
    assert solution.solver == "clarabel"
    assert solution.duals["balance"] == pytest.approx(21, abs=1e-5)


def test_clarabel_takes_over_from_a_real_run_that_is_cut_short(monkeypatch):
    monkeypatch.setattr(solvers, "OSQP_PASSES", ((1e-4, 1),))
    monkeypatch.setattr("dlmp.market.solver.polish.GUESSES", 0)
    solution = merit_order()[0].solve()
    assert solution.solver == "clarabel"
    assert solution.duals["balance"] == pytest.approx(21, abs=1e-5)


def test_no_solvers_word_is_taken(monkeypatch):
    monkeypatch.setattr(solvers, "_osqp", lambda program, start: [])
    monkeypatch.setattr(solvers, "_clarabel", lambda program: [(wrong_answer(program), "Solved")])
    with pytest.raises(ClearingError, match="optimality conditions"):
        merit_order()[0].solve()


def test_an_impossible_problem_says_so():
    with pytest.raises(InfeasibleError):
        merit_order(demand=4)[0].solve()


@pytest.mark.parametrize(
    ("x", "y"),
    [
        ([1, 0.5, 0], [9, 0, -9, -21.001]),  # a wrong price
        ([1, 0.6, 0], [9.2, 0, -8.8, -21.2]),  # out of balance
        ([0.9, 0.6, 0], [9.4, 0, -8.8, -21.2]),  # a price on a bound that does not bind
    ],
)
def test_each_condition_is_checked_and_polishing_mends_it(x, y):
    program, _ = merit_order()[0]._assemble()
    point = Point(np.array(x, float), np.array(y, float))
    assert optimality_error(program, point) > 1
    polished = first_optimum(program, polish(program, point))
    assert polished.y == pytest.approx([9, 0, -9, -21], abs=1e-7)


@pytest.mark.parametrize("seed", range(10))
def test_random_linear_programs_agree_with_highs(seed):
    random = np.random.default_rng(seed)
    matrix, cost = random.normal(size=(8, 12)), random.normal(size=12) * 20
    upper = random.uniform(0.1, 1, 8)
    problem = Problem()
    x = problem.variables("x", (1, 12), -1, 1)
    problem.require("rows", x.dot(matrix, np.zeros(8, int)), upper=upper)
    problem.cost(cost * x)
    solution, truth = problem.solve(), linprog(cost, matrix, upper, bounds=(-1, 1))
    assert solution.objective == pytest.approx(truth.fun, abs=1e-4)
    assert solution.duals["rows"] == pytest.approx(truth.ineqlin.marginals, abs=1e-4)


def test_a_cone():
    problem = Problem()
    x = problem.variables("x", (2,))
    problem.cone("disc", x, 5)
    problem.cost(np.array([-3, -4]) * x)
    assert problem.solve()[x] == pytest.approx([3, 4], abs=1e-5)


@pytest.mark.parametrize(
    "operation",
    [
        lambda a, join: 2 - a * np.arange(4) + a[:1] / 4,
        lambda a, join: join([a[:, ::2], np.ones((3, 1)), -a], axis=1).reshape(7, 3),
        lambda a, join: a[np.array([2, 0]), np.array([1, 3])][:, None] + a[0],
    ],
)
def test_expressions_behave_as_arrays(operation):
    values = np.random.default_rng(0).normal(size=(3, 4))
    problem = Problem()
    x = problem.variables("x", values.shape, values, values)
    expected = operation(values, np.concatenate)
    assert problem.solve()[operation(x, Affine.join)] == pytest.approx(expected, abs=1e-5)


def crowd(shift):
    """Generators and batteries through six periods, nearly all of them at a bound."""
    random, problem = np.random.default_rng(0), Problem()
    p = problem.variables("p", (6, 300), 0, 0.01)
    flow = problem.variables("flow", (6, 20), -0.01, 0.01)
    energy = problem.variables("energy", (6, 20), 0, 0.025)
    bought = problem.variables("bought", (6,))
    problem.equate("storage", energy - energy.previous(np.full(20, 0.012)) + flow)
    problem.equate("balance", p.sum() + flow.sum() + bought, 2)
    problem.cost(random.uniform(10, 40, 300) * p)
    problem.cost((random.uniform(20, 30, 6) + shift * random.normal(size=6)) * bought)
    problem.cost_squares(1, bought)
    problem.cost_squares(1, flow)
    return problem


@pytest.mark.parametrize("shift", [0, 0.3, 5])
def test_holding_firm_bounds_finds_the_optimum_of_the_whole(shift):
    (_, start), (program, truth) = (each.tangent(each.solve()) for each in (crowd(0), crowd(shift)))
    point = first_optimum(program, solvers._holding(program, start))
    assert point.x == pytest.approx(truth.x, abs=1e-6)
    assert point.y[-6:] == pytest.approx(truth.y[-6:], abs=1e-5)


def test_held_bounds_that_no_longer_fit_are_given_up():
    start, problem = crowd(0).solve(), crowd(0)
    problem.equate("islanded", problem._rows["balance"][0] - problem._rows["p"][0].sum(), 0)
    program = problem._assemble()[0]
    assert first_optimum(program, solvers._holding(program, problem._guess(start))) is None
    assert (problem.solve(start).x[:1800].reshape(6, -1).sum(axis=1)) == pytest.approx(2)


def test_clarabel_leaves_no_price_on_a_row_that_does_not_bind():
    problem, _ = merit_order()
    problem.suits_osqp = False
    assert problem.solve().duals["p"][1] == 0
