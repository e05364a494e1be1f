"""The method of Khatami, Nowak and Chen written plainly: scikit-learn's PLS, then (24) in cvxpy."""

import warnings
from contextlib import suppress

import cvxpy as cp
import numpy as np
from sklearn.cross_decomposition import PLSRegression

from dlmp.grid.participants import FlexibleLoad, Generator, Storage

ROWS_PER_REGRESSOR = 2.5
# The slopes are admittances, so ill-conditioned that Clarabel often fails at its default of 1e-8.
STEADY = 1e-7


def regressors(voltage, injection, flow):
    """Angles and magnitudes; and the buses' P and Q, the substation's, and the lines'."""
    parts = (injection[:, 1:], injection[:, :1], flow)
    power = np.hstack([part for both in parts for part in (both.real, both.imag)])
    return np.hstack([np.angle(voltage[:, 1:]), abs(voltage[:, 1:])]), power


def estimate(window):
    """Model (22), as `power = mean power + (state - mean state) @ slopes`."""
    count = 2 * (len(window.buses) - 1)
    recent = window.rows(slice(-int(ROWS_PER_REGRESSOR * count), None))
    state, power = regressors(recent.voltage, recent.injection, recent.flow)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        slopes = PLSRegression(count).fit(state, power).coef_.T
    return state.mean(axis=0), power.mean(axis=0), slopes


def clear(case, lines, model, **settings):
    """The cost and active prices, or None. Limits are soft: noise can make a model infeasible."""
    mean_state, mean_power, slopes = model
    periods, others = case.periods, len(case.buses) - 1
    shift = cp.Variable((periods, 2 * others))
    power = mean_power[None] + shift @ slopes
    p, q, cost, rules = _participants(case)
    active = p - case.load.real[:, 1:] == power[:, :others]
    rules += [active, q - case.load.imag[:, 1:] == power[:, others : 2 * others]]
    cost += case.price.real @ power[:, 2 * others] + case.price.imag @ power[:, 2 * others + 1]

    voltage = mean_state[None, others:] + shift[:, others:]
    flow = power[:, 2 * others + 2 : 2 * others + 2 + len(lines)]
    for kind, names, values in (("voltage", case.buses[1:], voltage), ("line_p", lines, flow)):
        limits = {limit.element: limit for limit in case.limits if limit.kind == kind}
        lower, upper = np.array([(limits[name].lower, limits[name].upper) for name in names]).T
        breach = cp.Variable(values.shape, nonneg=True)
        rules += [values >= lower[None] - breach, values <= upper[None] + breach]
        cost += case.scarcity_price * cp.sum(breach)
    problem = cp.Problem(cp.Minimize(cost), rules)
    with warnings.catch_warnings(), suppress(cp.SolverError):
        warnings.simplefilter("ignore")
        problem.solve(cp.CLARABEL, max_threads=1, static_regularization_constant=STEADY, **settings)
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        return None
    return problem.value * case.hours, -active.dual_value


def _participants(case):
    """Net P and Q at each bus beyond the substation, the cost per hour, and the constraints."""

    def at_buses(fleet):
        return np.array([[unit.bus == bus for bus in case.buses[1:]] for unit in fleet.units]) * 1.0

    def energy(fleet, initial, change):
        start = [case.energy_mwh.get(unit.id, initial(unit)) for unit in fleet.units]
        return np.array([start]) + case.hours * cp.cumsum(change, axis=0)

    def within(terms, low, high):
        top = terms(high)
        return cp.Variable(top.shape, bounds=[terms(low) if low else 0 * top, top])

    generators, stores, loads = map(case.fleet, (Generator, Storage, FlexibleLoad))
    terms = generators.table
    p, q = within(terms, "p_min_mw", "p_max_mw"), within(terms, "q_min_mvar", "q_max_mvar")
    cost = cp.sum(
        cp.multiply(terms("cost_linear"), p) + cp.multiply(terms("cost_quadratic"), cp.square(p))
    )

    terms = stores.table
    charge, discharge = (
        within(terms, None, "charge_max_mw"),
        within(terms, None, "discharge_max_mw"),
    )
    gain = cp.multiply(terms("charge_efficiency"), charge)
    gain -= cp.multiply(1 / terms("discharge_efficiency"), discharge)
    stored = energy(stores, lambda unit: unit.energy_initial_mwh, gain)
    cost += cp.sum(cp.multiply(terms("discharge_cost"), discharge))
    rules = [stored >= terms("energy_min_mwh"), stored <= terms("energy_max_mwh")]
    rules.append(stored[-1] >= terms("energy_initial_mwh")[-1])

    terms = loads.table
    served = within(terms, "p_min_mw", "p_max_mw")
    deficit = energy(loads, lambda _: 0.0, terms("desired_mw") - served)
    rules += [deficit >= 0, deficit[-1] == 0]
    drawn = cp.multiply(terms("desired_mvar") / terms("desired_mw"), served)
    return (
        p @ at_buses(generators)
        + (discharge - charge) @ at_buses(stores)
        - served @ at_buses(loads),
        q @ at_buses(generators) - drawn @ at_buses(loads),
        cost,
        rules,
    )
