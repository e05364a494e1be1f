"""The exact multi-period AC optimal power flow, on CasADi and IPOPT.

It is the truth for tests and benchmarks, so it shares no numerics with the product: it builds its
own admittance matrix from the feeder's data. Everything is in per unit of 1 MVA.
"""

from dataclasses import dataclass
from datetime import timedelta

import casadi as ca
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve


class InfeasibleError(Exception):
    """IPOPT found no optimum."""


@dataclass(frozen=True, eq=False)
class Optimum:
    """Arrays have a row for each period. Complex values are P + jQ."""

    buses: tuple  # the metered buses, the substation first
    price: np.ndarray  # at those buses, per MWh + j per MVArh
    all_prices: np.ndarray  # at every bus of the feeder
    participants: tuple
    power: np.ndarray  # injections
    energy_mwh: dict  # stored energy or deficit at each period's end
    voltage: np.ndarray  # phasors at every bus of the feeder
    flow: np.ndarray  # on the metered lines
    substation: np.ndarray
    cost: float  # over the horizon

    def setpoints(self, period=0):
        return dict(zip(self.participants, self.power[period], strict=True))


def admittances(feeder):
    """The bus admittance matrix, and for each branch the row that gives its from-end current."""
    index, count = feeder.index, len(feeder.buses)
    entries, from_rows = [], {}
    for branch in (*feeder.lines, *feeder.transformers):
        a, b = index[branch.from_bus], index[branch.to_bus]
        base_ohm = feeder.buses[b].nominal_kv ** 2
        series = branch.closed * base_ohm / branch.impedance_ohm
        shunt = branch.closed * 0.5j * getattr(branch, "charging_siemens", 0) * base_ohm
        shift = np.radians(getattr(branch, "shift_degrees", 0))
        ratio = getattr(branch, "tap", 1) * np.exp(1j * shift)
        own, other = (series + shunt) / abs(ratio) ** 2, -series / ratio.conjugate()
        entries += [(a, a, own), (a, b, other), (b, a, -series / ratio), (b, b, series + shunt)]
        from_rows[branch.id] = (a, b, own, other)
    for c in feeder.capacitors:
        entries.append((index[c.bus], index[c.bus], complex(c.p_mw, c.q_mvar) * c.closed))
    rows, columns, values = zip(*entries, strict=True)
    matrix = sp.csc_matrix((values, (rows, columns)), shape=(count, count))
    matrix.eliminate_zeros()
    return matrix, from_rows


def optimum(scenario, start, periods=None, energy_mwh=None, feeder=None):
    """Clear the horizon from `start` on the network as it then stands, or on `feeder`."""
    config, feeder = scenario.config, feeder or scenario.feeder_at(start)
    starts = scenario.period_starts(start, periods)
    count, size = len(starts), len(feeder.buses)
    hours = config.market.period / timedelta(hours=1)
    program = _Program(count)

    matrix, from_rows = admittances(feeder)
    unloaded = np.append(1, spsolve(matrix[1:, 1:], -matrix[1:, 0].toarray().ravel()))
    guess = feeder.source_pu * unloaded
    held = ca.DM.ones(1, count) * feeder.source_pu
    top = program.variable(1, 0.5, guess=feeder.source_pu) if feeder.source_ohm else held
    e, f = (
        ca.vertcat(first, program.variable(size - 1, guess=part[1:, None]))
        for first, part in ((top, guess.real), (0 * held, guess.imag))
    )
    head = config.substation
    bought_p = program.variable(1, head.p_min_mw, head.p_max_mw)
    bought_q = program.variable(1, head.q_min_mvar, head.q_max_mvar)
    if feeder.source_ohm:
        usual = _behind(feeder, feeder.source_pu, feeder.source_mva.real, feeder.source_mva.imag)
        program.require(_behind(feeder, top, bought_p, bought_q), usual, usual)
    rate = bought_p @ ca.DM(scenario.price(starts)) + head.price_q * ca.sum2(bought_q)

    state, desires = energy_mwh or {}, scenario.desire(starts).T
    sun = scenario.forecast(starts)
    parts = [_generator(program, unit, sun.get(unit.id)) for unit in config.generator]
    parts += [_storage(program, unit, state, hours) for unit in config.storage]
    for unit, desire in zip(config.flexible_load, desires, strict=True):
        due = (unit.deadline - start) // config.market.period if unit.deadline else 0
        parts.append(_flexible(program, unit, state, hours, desire, due))
    rate += sum(part.cost for part in parts)
    for unit, part in zip(config.participants, parts, strict=True):
        _circle(program, part.p, part.q, getattr(unit, "s_max_mva", None))
    _circle(program, bought_p, bought_q, head.s_max_mva)
    if head.i_max_a:
        mva = 3**0.5 * feeder.buses[0].nominal_kv * head.i_max_a / 1e3
        _circle(program, bought_p / top, bought_q / top, mva)

    sites = [0, *(feeder.index[unit.bus] for unit in config.participants)]
    place = ca.DM(
        sp.csc_matrix((np.ones(len(sites)), (sites, range(len(sites)))), (size, len(sites)))
    )
    unit_p = ca.vertcat(bought_p, *(part.p for part in parts))
    unit_q = ca.vertcat(bought_q, *(part.q for part in parts))
    load = scenario.expected_load(starts).T
    p, q = _power(matrix, e, f, e, f)
    balance_p = program.require(p - place @ unit_p + load.real, 0, 0)
    balance_q = program.require(q - place @ unit_q + load.imag, 0, 0)

    limited = config.buses[1:]
    at = [feeder.index[bus.id] for bus in limited]
    if at:
        program.require(
            e[at, :] ** 2 + f[at, :] ** 2,
            [[bus.v_min_pu**2 if bus.v_min_pu else -np.inf] for bus in limited],
            [[bus.v_max_pu**2 if bus.v_max_pu else np.inf] for bus in limited],
        )
    flows = []
    for line in config.line:
        a, b, own, other = from_rows[line.id]
        row = sp.csc_matrix(([own, other], ([0, 0], [a, b])), shape=(1, size))
        flows.append(_power(row, e, f, e[a, :], f[a, :]))
        for flow, limit in zip(flows[-1], (line.p_max_mw, line.q_max_mvar), strict=True):
            if limit is not None:
                program.require(flow, -limit, limit)
        _circle(program, *flows[-1], line.s_max_mva)

    # The objective sums hourly rates, so the multipliers are prices per MWh as they stand.
    program.solve(rate)
    for unit, part in zip(config.participants, parts, strict=True):
        if part.overlap is not None and program.value(part.overlap).max() > 1e-5:
            raise InfeasibleError(f"{unit.id} would charge and discharge at once")

    def phasors(real, imaginary):
        return (program.value(real) + 1j * program.value(imaginary)).T

    prices = (program.dual(balance_p) + 1j * program.dual(balance_q)).T
    power = phasors(unit_p, unit_q)
    return Optimum(
        buses=tuple(bus.id for bus in config.buses),
        price=prices[:, [0, *at]],
        all_prices=prices,
        participants=tuple(unit.id for unit in config.participants),
        power=power[:, 1:],
        energy_mwh={
            unit.id: program.value(part.energy)[0]
            for unit, part in zip(config.participants, parts, strict=True)
            if part.energy is not None
        },
        voltage=phasors(e, f),
        flow=np.hstack([np.empty((count, 0)), *(phasors(*flow) for flow in flows)]),
        substation=power[:, 0],
        cost=program.value(rate).item() * hours,
    )


def _behind(feeder, voltage, p, q):
    """The squared voltage behind the source's impedance, when the substation buys `p + jq`."""
    z = complex(feeder.source_ohm) / feeder.buses[0].nominal_kv ** 2
    along, across = (z.real * p + z.imag * q) / voltage, (z.imag * p - z.real * q) / voltage
    return (voltage + along) ** 2 + across**2


def _power(matrix, e, f, end_e, end_f):
    """The power at voltage `end` carried by the current `matrix @ (e + jf)`."""
    g, b = (ca.DM(sp.csc_matrix(part.copy())) for part in (matrix.real, matrix.imag))
    real, imaginary = g @ e - b @ f, g @ f + b @ e
    return end_e * real + end_f * imaginary, end_f * real - end_e * imaginary


@dataclass
class _Part:
    p: ca.MX
    q: ca.MX
    cost: ca.MX | float = 0.0
    energy: ca.MX | None = None
    overlap: ca.MX | None = None


def _circle(program, p, q, mva):
    if mva:
        program.require(p**2 + q**2, -np.inf, mva**2)


def _generator(program, unit, sun):
    high = unit.p_max_mw if sun is None else np.minimum(sun.real, unit.p_max_mw)
    p = program.variable(1, unit.p_min_mw, high)
    cost, price = unit.cost_linear * p + unit.cost_quadratic * p**2, unit.cost_linear
    for step in unit.cost_steps:
        above = program.variable(1, 0)
        program.require(above - p, -step.from_mw, np.inf)
        cost, price = cost + (step.price - price) * above, step.price
    return _Part(p, program.variable(1, unit.q_min_mvar, unit.q_max_mvar), ca.sum2(cost))


def _storage(program, unit, state, hours):
    charge = program.variable(1, 0, unit.charge_max_mw)
    discharge = program.variable(1, 0, unit.discharge_max_mw)
    final = unit.energy_initial_mwh if unit.energy_final_mwh is None else unit.energy_final_mwh
    lowest = np.append(np.full(program.periods - 1, unit.energy_min_mwh), final)
    gain = hours * (unit.charge_efficiency * charge - discharge / unit.discharge_efficiency)
    first = state.get(unit.id, unit.energy_initial_mwh)
    return _Part(
        discharge - charge,
        program.variable(1, unit.q_min_mvar, unit.q_max_mvar),
        unit.discharge_cost * ca.sum2(discharge),
        program.running_sum(first, gain, lowest, unit.energy_max_mwh),
        ca.fmin(charge, discharge),
    )


def _flexible(program, unit, state, hours, desire, due):
    """`due` is how many whole periods end by the deadline."""
    slope = np.divide(desire.imag, desire.real, np.zeros(len(desire)), where=desire.real > 0)
    if unit.bid_price is not None:
        # One variable for each block of the demand curve.
        ends = np.minimum([[0], *([s.from_mw] for s in unit.bid_steps), [np.inf]], desire.real)
        blocks = program.variable(len(ends) - 1, 0, np.diff(ends, axis=0))
        prices = ca.DM([unit.bid_price, *(step.price for step in unit.bid_steps)]).T
        served = ca.sum1(blocks)
        program.require(served, np.minimum(unit.p_min_mw, desire.real), unit.p_max_mw)
        forgone = ca.sum2(prices @ (np.diff(ends, axis=0) - blocks))
        return _Part(-served, -served * slope[None], forgone)
    served = program.variable(1, np.minimum(unit.p_min_mw, desire.real), unit.p_max_mw)
    highest = np.full(program.periods, np.inf)
    highest[-1] = 0
    if 0 < due <= program.periods:
        highest[due - 1] = 0
    gain = hours * (desire.real[None] - served)
    deficit = program.running_sum(state.get(unit.id, 0), gain, 0, highest)
    return _Part(-served, -served * slope[None], energy=deficit)


class _Program:
    """Variables and constraints are matrices with a column for each period."""

    def __init__(self, periods):
        self.periods = periods
        self._columns = {name: [] for name in ("x", "lbx", "ubx", "x0", "g", "lbg", "ubg")}

    def variable(self, rows, low=None, high=None, guess=0.0):
        symbol = ca.MX.sym("x", rows, self.periods)
        low, high = -np.inf if low is None else low, np.inf if high is None else high
        self._add("x", symbol, lbx=low, ubx=high, x0=guess)
        return symbol

    def require(self, expression, low, high):
        first = sum(map(len, self._columns["lbg"]))
        self._add("g", expression, lbg=low, ubg=high)
        return slice(first, first + expression.numel())

    def running_sum(self, first, gain, low, high):
        level = self.variable(1, low, high)
        self.require(level - ca.horzcat(first, level)[:, : self.periods] - gain, 0, 0)
        return level

    def solve(self, objective):
        self._x, g = (ca.vertcat(*self._columns[name]) for name in "xg")
        bounds = {k: np.concatenate(v) for k, v in self._columns.items() if k not in "xg"}
        ipopt = {"print_level": 0, "sb": "yes", "tol": 1e-9, "max_iter": 300}
        ipopt |= {"acceptable_tol": 1e-7, "bound_relax_factor": 1e-10}
        problem = {"x": self._x, "f": objective, "g": g}
        solver = ca.nlpsol("opf", "ipopt", problem, {"print_time": False, "ipopt": ipopt})
        self._result = solver(**bounds)
        if not solver.stats()["success"]:
            raise InfeasibleError(solver.stats()["return_status"])

    def value(self, expression):
        return ca.Function("value", [self._x], [expression])(self._result["x"]).full()

    def dual(self, rows):
        return self._result["lam_g"].full()[rows].reshape(-1, self.periods, order="F")

    def _add(self, kind, expression, **bounds):
        self._columns[kind].append(ca.vec(expression))
        for name, bound in bounds.items():
            self._columns[name].append(np.broadcast_to(bound, expression.shape).ravel("F"))
