"""A known network in the place of an estimator, for `replay` and `run`."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dlmp.common.arrays import Complexes, Integers
from dlmp.common.errors import ModelError
from dlmp.common.flags import Cause
from dlmp.estimators.estimate import Estimate
from dlmp.estimators.window import Window
from dlmp.grid.limits import on_line
from dlmp.grid.model import Quantities
from dlmp.grid.network_model import NetworkModel

# The latest samples set the source's voltage, and are compared with the network.
RECENT_ROWS = 60
# Power flows are solved for this many recent samples, and as many over the whole window.
SOLVED_ROWS = 7
# A metered flow may differ from the network's by this share of itself and of the whole load.
FLOW_SHARES = (0.1, 0.02)
_NUDGE_MVA = 1e-3


class KnownNetwork:
    """Gives the network as its meters see it, and flags samples that contradict it."""

    def __init__(
        self, model: NetworkModel, ends: Mapping[str, tuple[str, bool]], tolerance_pu: float
    ) -> None:
        """`ends` has each metered line's branch, and whether it is seen from `to_bus`."""
        self._model, self._ends, self._tolerance_pu = model, ends, tolerance_pu
        self._slacks = tuple(model.network.index)[: model.network.slacks]

    def fit(self, window: Window, steps_ns: tuple[int, ...] = ()) -> Estimate:
        if not len(window):
            raise ModelError("there are no samples")
        if silent := set(self._slacks) - set(window.buses):
            raise ModelError(f"the slack bus {min(silent)} has no samples")
        level = window.since(max(steps_ns, default=0))
        recent = min(len(level) or 1, RECENT_ROWS)
        model = self._seen_from(window, recent)
        # Losses are real whichever model clears, so the exact equations judge the samples.
        exact = NetworkModel(
            network=model.network, buses=model.buses, lines=model.lines, line_ends=model.line_ends
        )
        is_slack = np.isin(window.buses, self._slacks)
        injection = window.injection * ~is_slack
        bought = window.injection[:, is_slack].sum(axis=1)
        rows = np.concatenate([_spaced(0, len(window)), _spaced(len(window) - recent, len(window))])
        inferred, values, slopes = _infer(exact, injection[rows], bought[rows])

        # Each other sample takes its losses from the tangent at the solved one most like it.
        distances = [abs(injection - injection[row]).sum(axis=1) for row in rows]
        like = np.argmin(distances, axis=0)
        moved = injection - injection[rows][like]
        active, reactive = ((slopes[like, k].conj() * moved).real.sum(axis=1) for k in (0, 1))
        rest = bought - bought[rows][like] - active - 1j * reactive
        rises = np.column_stack(
            [
                exact.solve(injection[rows], inferred + nudge).values.substation - values.substation
                for nudge in (_NUDGE_MVA, 1j * _NUDGE_MVA)
            ]
        )
        per_mva = np.linalg.inv(np.stack([rises.real, rises.imag], axis=1) / _NUDGE_MVA)[like]
        change = per_mva[..., 0] * rest.real[:, None] + per_mva[..., 1] * rest.imag[:, None]
        unmetered = inferred[like] + change @ np.array([1, 1j])
        doubts = self._doubts(exact, window.rows(rows[SOLVED_ROWS:]), values)
        return Estimate(model=model, unmetered=unmetered, doubts=doubts)

    def _seen_from(self, window: Window, recent: int) -> NetworkModel:
        network = self._model.network
        measured = dict(zip(window.buses, abs(window.voltage[-recent:]).mean(axis=0), strict=True))
        slacks = [
            replace(bus, v_set_pu=float(measured[bus.id]))
            for bus in network.buses[: network.slacks]
        ]
        # A meter at a branch's far end gives the branch's name to that end.
        limits = tuple(
            replace(limit, far_end=not limit.far_end)
            if on_line(limit) and limit.element in window.lines and self._ends[limit.element][1]
            else limit
            for limit in self._model.limits
        )
        return replace(
            self._model,
            network=replace(network, buses=(*slacks, *network.buses[network.slacks :])),
            buses=window.buses,
            lines=window.lines,
            line_ends=tuple(self._ends[line] for line in window.lines),
            limits=limits,
        )

    def _doubts(self, model: NetworkModel, samples: Window, values: Quantities) -> tuple[str, ...]:
        """Where samples contradict the network. The source wanders, so drops are compared."""
        doubts = []
        error = abs(samples.voltage) - values.voltage[SOLVED_ROWS:]
        sources = [model.buses.index(self._slacks[k]) for k in model.physics.feeder[model.places]]
        error = abs(np.median(error - error[:, sources], axis=0))
        if error.max() > self._tolerance_pu:
            bus = model.buses[error.argmax()]
            doubts.append(Cause.NETWORK_VOLTAGE.doubt(bus=bus, pu=error.max()))
        gap = np.median(abs(samples.flow - values.flow[SOLVED_ROWS:]), axis=0)
        whole = abs(samples.injection).sum(axis=1).mean() / 2
        allowed = FLOW_SHARES[0] * abs(samples.flow).mean(axis=0) + FLOW_SHARES[1] * whole
        doubts += [
            Cause.NETWORK_FLOW.doubt(line=model.lines[k], mva=gap[k])
            for k in np.flatnonzero(gap > allowed)
        ]
        return tuple(doubts)


def _spaced(start: int, stop: int) -> Integers:
    return np.linspace(start, stop - 1, SOLVED_ROWS).round().astype(np.int64)


def _infer(
    model: NetworkModel, injection: Complexes, bought: Complexes
) -> tuple[Complexes, Quantities, Complexes]:
    """The unmetered load that makes the substation buy what was measured.

    Also the quantities there, and (rows, 2, buses) gradients of the substation's P and Q.
    """
    unmetered = bought + injection.sum(axis=1)
    for _ in range(50):
        point = model.solve(injection, unmetered)
        excess = point.values.substation - bought
        if abs(excess).max() <= 1e-6 * max(1, abs(bought).max()):
            break
        unmetered = unmetered - excess
    else:
        raise ModelError("no load on the known network gives the substation's measured power")
    shape = (len(bought), 2)
    weights = Quantities(
        np.tile([1, 1j], (len(bought), 1)),
        np.zeros((*shape, len(model.buses))),
        np.zeros((*shape, len(model.lines)), complex),
    )
    return unmetered, point.values, point.gradient(weights)
