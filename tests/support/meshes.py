"""Random meshes that are hard to clear, as MATPOWER cases, and IPOPT's optimum of each."""

import casadi as ca
import numpy as np
from pypower.makeYbus import makeYbus


def random_mesh(seed):
    """With series capacitors, heavy charging, ratings or tight angles, by the seed."""
    random = np.random.default_rng(seed)
    n = int(random.integers(12, 40))
    ends = [(int(random.integers(max(k - 5, 0), k)), k) for k in range(1, n)]
    ends += [tuple(random.choice(n, 2, replace=False)) for _ in range(n // 2)]
    branch = np.zeros((len(ends), 13))
    branch[:, :2], branch[:, 10] = ends, 1
    branch[:, 3] = random.uniform(0.01, 0.12, len(ends))
    branch[:, 2] = branch[:, 3] * random.uniform(0.02, 0.25, len(ends))
    branch[:, 4] = random.uniform(0, (0.05, 0.3, 0.6)[seed % 3], len(ends))
    branch[random.random(len(ends)) < 0.06 * (seed % 2), 3] *= -0.4
    branch[:, 5] = random.uniform(90, 300, len(ends)) * (seed % 4 == 0)
    branch[:, 12] = random.uniform(4, 9) if seed % 5 < 3 else 60
    branch[:, 11] = -branch[:, 12]
    bus = np.tile([0.0, 1, 0, 0, 0, 0, 1, 1, 0, 230, 1, 1.06, 0.94], (n, 1))
    bus[:, 0], bus[0, 1] = np.arange(n), 3
    bus[:, 2] = random.uniform(10, 90, n) * (random.random(n) < 0.8)
    bus[:, 3] = bus[:, 2] * random.uniform(0.1, 0.4, n)
    at = np.append(0, random.choice(np.arange(1, n), n // 4, replace=False))
    gen = np.tile([0.0, 0, 0, 0, 0, 1, 100, 1, 0, 0], (len(at), 1))
    gen[:, 0], gen[:, 8] = at, random.uniform(1.2, 3, len(at)) * bus[:, 2].sum() / len(at)
    gen[:, 3], gen[:, 4] = 0.6 * gen[:, 8], -0.4 * gen[:, 8]
    cost = np.tile([2.0, 0, 0, 2, 0, 0], (len(at), 1))
    cost[:, 4] = random.uniform(8, 45, len(at))
    bus[:, 0] += 1
    gen[:, 0] += 1
    branch[:, :2] += 1
    return {"baseMVA": 100.0, "bus": bus, "gen": gen, "branch": branch, "gencost": cost}


def ipopt_optimum(case, seed=None):
    """The cost per hour and the active prices, or None. It starts flat, unless given a seed."""
    bus, gen, branch = (case[key].copy() for key in ("bus", "gen", "branch"))
    bus[:, 0], branch[:, :2] = bus[:, 0] - 1, branch[:, :2] - 1
    n, base, (start, end) = len(bus), case["baseMVA"], branch[:, :2].T.astype(int).tolist()
    v, angle, p, q = (ca.SX.sym("x", size) for size in (n, n, len(gen), len(gen)))
    e, f = v * ca.cos(angle), v * ca.sin(angle)

    def power(admittance, at):
        g, b = (ca.sparsify(ca.DM(part(admittance.toarray()))) for part in (np.real, np.imag))
        real, imaginary = g @ e - b @ f, g @ f + b @ e
        return e[at] * real + f[at] * imaginary, f[at] * real - e[at] * imaginary

    places = (list(range(n)), start, end)
    drawn, *flows = map(power, makeYbus(base, bus, branch), places)
    at = ca.sparsify(ca.DM(1.0 * (np.arange(n)[:, None] == gen[:, 0] - 1)))
    rows = [at @ p - drawn[0], at @ q - drawn[1], angle[0], angle[start] - angle[end]]
    rows += [active**2 + reactive**2 for active, reactive in flows]
    fixed = np.append(bus[:, 2:4].T / base, 0)
    rated = np.tile(np.where(branch[:, 5], (branch[:, 5] / base) ** 2, np.inf), 2)
    problem = {"x": ca.vertcat(v, angle, p, q), "g": ca.vertcat(*rows)}
    problem["f"] = ca.dot(ca.DM(case["gencost"][:, 4] * base), p)
    options = {"print_level": 0, "sb": "yes", "tol": 1e-9, "bound_relax_factor": 0, "max_iter": 400}
    solver = ca.nlpsol("opf", "ipopt", problem, {"ipopt": options, "print_time": False})
    free, x0 = np.full(n, np.inf), np.append(np.ones(n), np.zeros(n + 2 * len(gen)))
    if seed is not None:
        x0 += np.random.default_rng(seed).normal(0, 0.03, len(x0))
    found = solver(
        x0=x0,
        lbx=np.concatenate([bus[:, 12], -free, gen[:, 9] / base, gen[:, 4] / base]),
        ubx=np.concatenate([bus[:, 11], free, gen[:, 8] / base, gen[:, 3] / base]),
        lbg=np.concatenate([fixed, np.radians(branch[:, 11]), np.full_like(rated, -np.inf)]),
        ubg=np.concatenate([fixed, np.radians(branch[:, 12]), rated]),
    )
    if not solver.stats()["success"]:
        return None
    return float(found["f"]), -found["lam_g"].full().ravel()[:n] / base
