import cvxpy as cp
import numpy as np
import pytest

from dlmp.market.solver.variants import solve_variants


@pytest.mark.parametrize(("seed", "rows"), [(0, 0), (1, 1), (2, 3), (3, 5)])
def test_each_variant_has_the_prices_that_clarabel_finds(seed, rows):
    random, size, count = np.random.default_rng(seed), 12, 6
    paths = np.tril(random.random((size, size)) < 0.4)
    hessian = 0.3 * paths @ paths.T + np.diag(10 ** random.uniform(-2, 2, size))
    room = -random.random(size) * (random.random(size) < 0.5), random.random(size)
    slopes, duals = random.uniform(-1, 1, (rows, size)), random.uniform(0, 5, rows)
    shifted = np.arange(count)[:, None] > 0
    costs = shifted * random.normal(0, 1, (count, size)) - duals @ slopes
    upper = shifted * random.normal(0, 0.3, (count, rows))
    # The last variant cannot meet its limits, and pays the penalty.
    upper[-1] -= 10
    lower, penalty = np.full_like(upper, -np.inf), duals + 30

    moves, found = solve_variants(hessian, costs, room, slopes, (lower, upper), penalty, duals)

    for k in range(count):
        x, over = cp.Variable(size), cp.Variable(rows + 1, nonneg=True)
        limit = np.vstack([slopes, np.zeros(size)]) @ x - over <= np.append(upper[k], 1)
        cost = cp.quad_form(x, hessian) / 2 + costs[k] @ x + np.append(penalty, 1) @ over
        cp.Problem(cp.Minimize(cost), [x >= room[0], x <= room[1], limit]).solve("CLARABEL")
        assert found[k] == pytest.approx(limit.dual_value[:rows], abs=0.05)
        assert hessian @ moves[k] == pytest.approx(hessian @ x.value, abs=0.05)


def test_with_nothing_to_move_a_broken_limit_costs_its_penalty():
    none, bounds = np.zeros(0), (np.array([[-1.0], [-1], [1]]), np.array([[0.0], [-0.5], [2]]))
    _, found = solve_variants(
        np.zeros((0, 0)),
        np.zeros((3, 0)),
        (none, none),
        np.zeros((1, 0)),
        bounds,
        np.array([30.0]),
        np.array([2.0]),
    )
    assert found[:, 0].tolist() == [2, 30, -30]


def test_a_unit_at_its_bound_moves_once_a_limit_calls_on_it():
    """Nothing but the limit's new price tempts the cheapest of 200 units."""
    size = 200
    costs, room = np.tile(1.0 + np.arange(size), (2, 1)), (np.zeros(size), np.ones(size))
    bounds = np.array([[-1], [0.5]]), np.full((2, 1), np.inf)
    moves, found = solve_variants(
        np.eye(size), costs, room, np.ones((1, size)), bounds, np.array([30.0]), np.zeros(1)
    )
    assert found[:, 0] == pytest.approx([0, -1.5], abs=0.02)
    assert moves[1] == pytest.approx(0.5 * np.eye(size)[0], abs=0.02)
