"""The branch flow equations, which every model of a known network shares.

For a branch from `f` to `t`, with `w` a squared voltage and `u = w_f / tap**2`:

    w_t = u - 2 (r P + x Q) + |z|**2 l          l = (P**2 + Q**2) / u
    theta_f - theta_t - shift = delta           delta = atan2(x P - r Q, u - r P - x Q)

`P + jQ` enters the series impedance, and `P + jQ - z l` leaves it. Only `l` and `delta` are not
linear, and the models differ only in how they write those two. Unlike the admittance matrix,
this form stays well conditioned as an impedance goes to zero.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from dlmp.common.arrays import Complexes, Integers, Reals
from dlmp.grid.network import Network


class Physics:
    """A state is `[P, Q, w, theta, bought P, bought Q]` for each period.

    The constant matrices act on the extended state, which adds `[l, delta]`. Angles are counted
    from their values at no load. Without losses, `l = 0` and `delta = x P - r Q`.
    """

    def __init__(self, network: Network, lossless: bool = False) -> None:
        self.network, self.lossless = network, lossless
        branches, index = network.closed, network.index
        self.buses, self.branches, self.slacks = len(index), len(branches), network.slacks
        self.start = np.array([index[b.from_bus] for b in branches], np.int64)
        self.end = np.array([index[b.to_bus] for b in branches], np.int64)
        self.impedance = np.array([b.impedance for b in branches], complex)
        self.turns = np.array([b.tap for b in branches], float) ** -2.0
        self.slack_w = np.array([bus.v_set_pu or 1.0 for bus in network.buses[: self.slacks]]) ** 2
        m, n, k = self.branches, self.buses, self.slacks
        sizes = np.array([m, m, n, n, k, k, m, m])
        places = np.split(np.arange(sizes.sum()), np.cumsum(sizes)[:-1])
        self.p, self.q, self.w, self.theta, self.bought_p, self.bought_q = places[:6]
        self.current, self.delta = places[6:]
        self.size, self.extended_size = int(sizes[:6].sum()), int(sizes.sum())
        self.meshed = m > n - k
        self._walk()
        self.ends = self._ends()
        """(2 * branches, extended): complex power into each branch at its start, then its end."""
        self.equations = self._equations()
        """Power drawn at each bus (P, then Q), each branch's drop, and each branch's angle."""

    def flat(self, periods: int) -> Reals:
        state = np.zeros((periods, self.size))
        state[:, self.w] = self.slack_w[self.feeder]
        return state

    def local(self, state: Reals) -> Reals:
        """(periods, branches, 3): `P`, `Q` and `u`."""
        sending = state[:, self.w[self.start]] * self.turns
        return np.stack([state[:, self.p], state[:, self.q], sending], axis=-1)

    def extend(self, state: Reals) -> Reals:
        local = self.local(state)
        p, q, u = np.moveaxis(local, -1, 0)
        received = self.received(local)
        if self.lossless:
            return np.hstack([state, np.zeros_like(p), received.imag])
        return np.hstack([state, (p**2 + q**2) / u, np.angle(received)])

    def received(self, local: Reals) -> Complexes:
        """The sending voltage times the conjugate of the receiving one. Its angle is `delta`."""
        p, q, u = np.moveaxis(local, -1, 0)
        return np.asarray(u - self.impedance.conj() * (p + 1j * q))

    def angle_terms(self, local: Reals) -> tuple[Reals, Reals, Reals]:
        """`delta`, with its gradient and its Hessian in `P`, `Q` and `u`."""
        slope = self._log_slope(local)
        twist = -(slope[..., :, None] * slope[..., None, :]).imag
        return np.angle(self.received(local)), slope.imag, twist

    def slopes(self, state: Reals) -> Reals:
        """(2, periods, branches, 3): the gradients of `l` and `delta` in `P`, `Q` and `u`."""
        local = self.local(state)
        if self.lossless:
            return np.stack([np.zeros_like(local), np.broadcast_to(self._lever.imag, local.shape)])
        return np.stack([_current_slope(local), self._log_slope(local).imag])

    def hessians(self, state: Reals, on_current: Reals, on_delta: Reals) -> Reals:
        """(periods, branches, 3, 3): of a weighted sum of `l` and `delta`."""
        local = self.local(state)
        bowl, twist = current_terms(local)[2], self.angle_terms(local)[2]
        return np.asarray(bowl * on_current[..., None, None] + twist * on_delta[..., None, None])

    def tangent(self, state: Reals) -> sparse.csr_array:
        """The extended state's derivative in the state, for all periods at once."""
        periods = len(state)
        slopes = self.slopes(state)
        slopes[..., 2] *= self.turns
        own = np.column_stack([self.p, self.q, self.w[self.start]]).ravel()
        columns = np.concatenate([np.arange(self.size), own, own])
        counts = np.repeat([1, 3], [self.size, 2 * self.branches])
        values = [np.ones((periods, self.size)), *slopes.reshape(2, periods, len(own))]
        entries = (
            np.hstack(values).ravel(),
            (columns + self.size * np.arange(periods)[:, None]).ravel(),
            np.append(0, np.cumsum(np.tile(counts, periods))),
        )
        return sparse.csr_array(entries, (periods * self.extended_size, periods * self.size))

    def target(self, injection: Complexes) -> Reals:
        """What the equations equal, for (periods, buses) net injections."""
        fixed = np.tile(np.append(np.zeros(self.branches), self.shift), (len(injection), 1))
        return np.hstack([injection.real, injection.imag, fixed])

    def pick(self, places: Integers, weights: Reals | Complexes | float = 1.0) -> sparse.csr_array:
        """Rows that each read one entry of the extended state."""
        values = np.broadcast_to(weights, places.shape).copy()
        entries = (values, places, np.arange(len(places) + 1))
        return sparse.csr_array(entries, (len(places), self.extended_size))

    @cached_property
    def _lever(self) -> Complexes:
        """The gradient of `u - conj(z) (P + jQ)`, whose angle is `delta`."""
        back = -self.impedance.conj()
        return np.column_stack([back, 1j * back, np.ones_like(back)])

    def _log_slope(self, local: Reals) -> Complexes:
        return np.asarray(self._lever / (local * self._lever).sum(axis=-1, keepdims=True))

    def _walk(self) -> None:
        """Follow the paths of least impedance out from the slack buses."""
        m, order = self.branches, np.argsort(-abs(self.impedance))[::-1].repeat(2)
        # Each branch in both directions. Of parallel ones the strongest stands for them all.
        signs = np.tile([1, -1], m)
        ends = np.stack([self.start[order], self.end[order]])
        near, far = np.where(signs > 0, ends, ends[::-1])
        keys, links = np.unique(near * self.buses + far, return_index=True)
        lengths = abs(self.impedance)[order[links]] + 1e-12
        pairs = (near[links].astype(np.int32), far[links].astype(np.int32))
        graph = sparse.csr_array((lengths, pairs), (self.buses,) * 2)
        distance, parent, feeder = dijkstra(
            graph, indices=np.arange(self.slacks), min_only=True, return_predecessors=True
        )
        self.distance: Reals = distance
        """The impedance from each bus to its slack bus: about how far a MVA moves its voltage."""
        self.feeder: Integers = feeder.astype(np.int64)
        """Each bus's nearest slack bus."""
        self.stiffness = max(1.0, 1 / max(float(np.percentile(distance, 75)), 1e-4))
        """MW for each p.u. or radian, which puts voltages and angles on the scale of power."""
        shifts = np.array([branch.shift for branch in self.network.closed], float)
        angle = [bus.angle for bus in self.network.buses]
        outward = np.argsort(distance, kind="stable")
        fed = outward[outward >= self.slacks]
        via = links[keys.searchsorted(parent[fed].astype(np.int64) * self.buses + fed)]
        lags = signs[via] * shifts[order[via]]
        for bus, before, lag in zip(fed.tolist(), parent[fed].tolist(), lags.tolist(), strict=True):
            angle[bus] = angle[before] - lag
        self.no_load_angle = np.array(angle)
        across = self.no_load_angle[self.start] - self.no_load_angle[self.end]
        self.shift = np.angle(np.exp(1j * (shifts - across)))
        """The phase shift that is left on each branch, which only one that closes a loop has."""

    def _ends(self) -> sparse.csr_array:
        near = np.array([b.shunt_from for b in self.network.closed], complex).conj()
        far = np.array([b.shunt_to for b in self.network.closed], complex).conj()
        series = self.pick(self.p) + self.pick(self.q, np.full(self.branches, 1j))
        sent = series + self.pick(self.w[self.start], near * self.turns)
        returned = self.pick(self.current, self.impedance) + self.pick(self.w[self.end], far)
        return sparse.csr_array(sparse.vstack([sent, returned - series], format="csr"))

    def _equations(self) -> sparse.csr_array:
        at = np.concatenate([self.start, self.end])
        gather = sparse.csr_array(
            (np.ones(len(at)), (at, np.arange(len(at)))), (self.buses, len(at))
        )
        shunt = np.array([bus.shunt for bus in self.network.buses], complex).conj()
        bought = self.pick(self.bought_p) + self.pick(self.bought_q, np.full(self.slacks, 1j))
        bought.resize((self.buses, self.extended_size))
        drawn = gather @ self.ends + self.pick(self.w, shunt) - bought
        z = self.impedance
        drop = (
            self.pick(self.w[self.start], self.turns)
            - self.pick(self.w[self.end])
            - self.pick(self.p, 2 * z.real)
            - self.pick(self.q, 2 * z.imag)
            + self.pick(self.current, abs(z) ** 2)
        )
        across = self.pick(self.theta[self.start]) - self.pick(self.theta[self.end])
        parts = [drawn.real, drawn.imag, drop, across - self.pick(self.delta)]
        equations = sparse.csr_array(sparse.vstack(parts, format="csr"))
        equations.eliminate_zeros()
        return equations


def current_terms(local: Reals) -> tuple[Reals, Reals, Reals]:
    """`l`, with its gradient and its Hessian in `P`, `Q` and `u`."""
    u = local[..., 2:]
    rows = np.zeros((*local.shape[:-1], 2, 3))
    rows[..., 0, 0] = rows[..., 1, 1] = 1
    rows[..., 2] = -local[..., :2] / u
    bowl = np.swapaxes(rows, -1, -2) @ rows * (2 / u)[..., None]
    return (local[..., :2] ** 2 / u).sum(axis=-1), _current_slope(local), bowl


def _current_slope(local: Reals) -> Reals:
    p, q, u = np.moveaxis(local, -1, 0)
    return np.stack([2 * p / u, 2 * q / u, -(p**2 + q**2) / u**2], axis=-1)


def each_period(matrix: sparse.csr_array, periods: int) -> sparse.csr_array:
    """The matrix repeated along a diagonal."""
    if periods == 1:
        return matrix
    return sparse.csr_array(sparse.kron(sparse.eye_array(periods), matrix, format="csr"))
