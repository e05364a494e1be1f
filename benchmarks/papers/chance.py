"""R. Mieth and Y. Dvorkin, "Distribution electricity pricing under uncertainty"

The tables do not follow from the text, but from the conventions of the authors' code supplement
(github.com/korpuskel91/DLMP_uncertainty_CodeSupplement). `plain` is the model written out in cvxpy
under either. So the text's checks our policy, and the supplement's explains the printed figures.
"""

from dataclasses import dataclass
from statistics import NormalDist

import cvxpy as cp
import numpy as np
import pandas as pd

from tests.support.feeder15 import cleared

GENERATING = [0, 6, 11]
CASES = {"I": {"policy": "deterministic"}, "II": {"voltage_risk": "off"}, "III": {}}
_FEEDER_PRICE = [50.0] * 6
PRINTED = {
    "I": {
        "p": [0.994, 0.278, 0.140],
        "q": [0.344, 0.006, 0.032],
        "price": [*_FEEDER_PRICE, 10.411, *[10.208] * 5, 50, 50, 50],
    },
    "II": {
        "p": [0.994, 0.278, 0.140],
        "q": [0.344, 0.006, 0.032],
        "share": [0.003, 0.646, 0.351],
        "gamma": [0.273],
        "price": [*_FEEDER_PRICE, 11.996, *[8.769] * 5, 50, 50, 50],
    },
    "III": {
        "p": [1.033, 0.258, 0.121],
        "q": [0.490, -0.068, -0.040],
        "share": [0.377, 0.370, 0.253],
        "gamma": [31.511],
        "price": [
            *(50, 49.976, 47.881, 44.596, 44.836, 45.056, 12.025, 3.884),
            *(8.577, 9.111, 10.399, 10.949, 50, 50, 50),
        ],
    },
}
# Table IV: how far the limits of lines 6 and 8 lower the price in the case of Table II.
LINE_TERMS = {6: 38.004, 8: 41.231}


@dataclass(frozen=True)
class Conventions:
    z_generation: float
    z_voltage: float
    sign: int
    """Of the balancing term in a voltage's error. Generators offset the error, so it is -1."""
    squared: bool
    """Whether the quadratic costs are sums of squares, or their roots."""
    polygon: bool
    """Whether a line's rating is the 12-sided polygon inside its circle."""
    substation_cost: float
    """Of balancing. The supplement has 1,000 until its commit 7932ed8, and then the text's."""


TEXT = Conventions(NormalDist().inv_cdf(0.95), NormalDist().inv_cdf(0.99), -1, True, False, 400)
SUPPLEMENT = Conventions(1.945, 2.576, 1, False, True, 1000)


def _feeder():
    """Each line's rating, the buses behind each line, and the shared resistances and reactances."""
    run = cleared()
    lines, index = run.model.network.closed, run.model.network.index
    feeding = {index[line.to_bus]: k for k, line in enumerate(lines)}
    behind = np.zeros((len(lines), len(index)))
    for bus in feeding:
        at = bus
        while at:
            behind[feeding[at], bus], at = 1, index[lines[feeding[at]].from_bus]
    shared = behind.T * [line.impedance for line in lines] @ behind
    rated = {
        n.element: n.upper for n in (*run.model.limits, *run.case.limits) if n.kind == "line_s"
    }
    return np.array([rated[line.id] for line in lines]), behind, shared, run.case.load[0]


def plain(table, own):
    """One table's case as the paper writes it, on lossless lines."""
    ratings, behind, shared, load = _feeder()
    sigma = 0.2 * abs(load.real)
    total, at = np.linalg.norm(sigma), np.eye(len(load))[:, GENERATING]
    p, q, share = cp.Variable(3), cp.Variable(3), cp.Variable(3, nonneg=True)
    net_p, net_q = cp.Variable(len(load)), at @ q - load.imag
    balance, whole = at @ p - net_p == load.real, cp.sum(share) == 1
    squared_voltage, margin = 1 + 2 * (shared.real @ net_p + shared.imag @ net_q), 0
    if table == "III":
        relief = cp.outer(shared.real @ at @ share, sigma)
        margin = 2 * own.z_voltage * cp.norm(shared.real * sigma + own.sign * relief, axis=1)
    reserve = own.z_generation * total * share[1:] * (table != "I")
    rules = [
        *(balance, whole, cp.sum(net_p) == 0, cp.sum(net_q) == 0, cp.abs(q[1:]) <= 0.4),
        *(p[1:] >= reserve, p[1:] + reserve <= 0.8),
        *(squared_voltage - margin >= 0.9**2, squared_voltage + margin <= 1.1**2),
    ]
    flows = cp.vstack([behind @ net_p, behind @ net_q])
    if own.polygon:
        for turn in np.radians(np.arange(15, 360, 30)):
            rules.append(
                np.array([np.cos(turn), np.sin(turn)]) @ flows <= ratings * np.cos(np.pi / 12)
            )
    else:
        rules.append(cp.norm(flows, axis=0) <= ratings)
    energy, balancing = 5**0.5 * p[1:], cp.multiply(np.sqrt([own.substation_cost, 5, 5]), share)
    if own.squared:
        curved = cp.sum_squares(energy) + cp.sum_squares(total * balancing) * (table != "I")
    else:
        curved = total * cp.norm(energy) if table == "I" else cp.norm(energy) + cp.norm(balancing)
    problem = cp.Problem(cp.Minimize(np.array([50, 10, 10]) @ p + curved), rules)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9)
    found = {"p": p.value, "q": q.value, "share": share.value, "gamma": [-whole.dual_value]}
    return found | {"price": -balance.dual_value}


def ours(table):
    run = cleared(**CASES[table])
    clearing, power = run.clearing, run.clearing.dispatch.power[0]
    power = np.append(run.case.load.sum() - power.sum(), power)
    found = {"p": power.real, "q": power.imag, "price": clearing.prices.price_p[0]}
    if table != "I":
        own = clearing.dispatch.extra["participation"][0]
        found["share"] = [clearing.figures["substation_participation"], *own]
        found["gamma"] = clearing.prices.extra["balancing_price"][0, :1]
    return found


def compared(table):
    columns = {
        "printed": PRINTED[table],
        "supplement's conventions": plain(table, SUPPLEMENT),
        "text's conventions": plain(table, TEXT),
        "dlmp": ours(table),
    }
    places = {"price": range(15), "gamma": [""]}
    rows = {
        f"{name} {bus}": [float(column[name][k]) for column in columns.values()]
        for name in PRINTED[table]
        for k, bus in enumerate(places.get(name, GENERATING))
    }
    return pd.DataFrame.from_dict(rows, orient="index", columns=list(columns))


def voltage_risk(solution, draws=400_000):
    """The most often that one side of a voltage limit is broken, in percent of Gaussian draws."""
    _, _, shared, load = _feeder()
    at = np.eye(len(load))[:, GENERATING]
    errors = np.random.default_rng(0).normal(0, 0.2 * abs(load.real), (draws, len(load)))
    net_p = at @ solution["p"] - load.real - errors
    net_p += np.outer(errors.sum(axis=1), at @ solution["share"])
    squared = 1 + 2 * (net_p @ shared.real + shared.imag @ (at @ solution["q"] - load.imag))
    return 100 * max((squared > 1.1**2).mean(axis=0).max(), (squared < 0.9**2).mean(axis=0).max())


def tables():
    for table in PRINTED:
        yield f"Table {table}, by bus", compared(table)
    theirs = plain("II", SUPPLEMENT)["price"]
    own = cleared(**CASES["II"]).clearing.prices.extra["parent_line"][0]
    yield (
        "Table IV, the line's term by bus",
        {
            "printed": LINE_TERMS,
            "supplement's conventions": {6: theirs[5] - theirs[6], 8: theirs[3] - theirs[8]},
            "dlmp": {bus: -own[bus] for bus in LINE_TERMS},
        },
    )
    risks = {"printed": voltage_risk(PRINTED["III"]), "dlmp": voltage_risk(ours("III"))}
    yield "Table III's highest voltage risk, where 1 % is asked", {"sampled, %": risks}
