"""The feeder as seen from its meters: exactly linear in complex phasors."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from dlmp.common.arrays import Complexes, Integers, Mask, Reals
from dlmp.common.errors import ModelError
from dlmp.grid.allocation import Allocation
from dlmp.grid.model import Quantities

MAX_SWEEPS = 200


@dataclass(frozen=True, eq=False, kw_only=True)
class Circuit:
    """`V = no_load + impedance @ I` and `I_line = transfer @ I`, with `I = conj(S / V)`.

    Unmetered load acts as constant power at the metered buses, by Kron reduction. The source's
    impedance is in every entry of `impedance`, and transformers' shifts are taken out.
    """

    buses: tuple[str, ...]
    lines: tuple[str, ...]
    no_load: Complexes
    """(buses + lines,): voltage with no current, at each bus and each line's metered end."""
    impedance: Complexes
    """(buses + lines, buses)"""
    transfer: Complexes
    """(lines, buses)"""
    share: Complexes
    """(buses + lines,): of the unmetered load, what each bus draws and each line adds."""
    fixed: Complexes
    """(buses + lines,): the same for power that does not follow the unmetered load, in MVA."""
    phases: tuple[str, ...] = ()
    conductors: tuple[tuple[str, str], ...] = ()
    """By phase, each line's name with each of its phases. The arrays have these for lines."""
    feed: Complexes | None = None
    """(buses, substation's phases): by phase, how each voltage follows the substation's."""
    charging: Complexes | None = None
    """(heads + lines,): the current that shunts send to the substation and along each line."""
    priced: Mask | None = None
    allocation: Allocation | None = None

    @property
    def ratio(self) -> Complexes:
        """(buses, heads): by reciprocity, a current reaches the substation in its voltage ratio."""
        if self.feed is not None:
            return self.feed.conj()
        return np.asarray(self.no_load[: len(self.buses), None] / self.no_load[0])

    @property
    def line_of(self) -> Integers:
        """The line of each row of `transfer`."""
        names = [line for line, _ in self.conductors] or self.lines
        return np.array([self.lines.index(name) for name in names], np.int64)

    @property
    def current_unit(self) -> int:
        """A limit's unit of current carries 1 MVA on three phases, and a phase's own on one."""
        return 3 if self.phases else 1

    @property
    def extras(self) -> tuple[tuple[str, str, str], ...]:
        """Each line's current."""
        conductors = self.conductors or [(line, "") for line in self.lines]
        return tuple(("line_i", *each) for each in conductors)

    def solve(self, injection: Complexes, unmetered: Complexes) -> "CircuitPoint":
        count = len(self.buses)
        extra = unmetered[:, None] * self.share + self.fixed
        power = injection - extra[:, :count]
        voltage = _settle(
            lambda v: self.no_load + (power / v[:, :count]).conj() @ self.impedance.T,
            np.tile(self.no_load, (len(power), 1)),
        )
        current = (power / voltage[:, :count]).conj()
        at_head, line_current = current @ self.ratio, current @ self.transfer.T
        heads = at_head.shape[1]
        if self.charging is not None:
            at_head += self.charging[:heads]
            line_current += self.charging[heads:]
        flow = voltage[:, count:] * line_current.conj() + extra[:, count:]
        values = Quantities(
            substation=np.sum(voltage[:, :heads] * -at_head.conj(), axis=1),
            voltage=np.abs(voltage[:, :count]),
            flow=flow @ np.eye(len(self.lines))[self.line_of],
            extra=np.asarray(self.current_unit * abs(flow / voltage[:, count:])),
        )
        return CircuitPoint(self, voltage, current, at_head, line_current, flow, values)


@dataclass(frozen=True, eq=False)
class CircuitPoint:
    circuit: Circuit
    voltage: Complexes
    current: Complexes
    at_head: Complexes
    line_current: Complexes
    flow: Complexes
    values: Quantities

    @property
    def bought(self) -> Complexes:
        """(periods, heads): the substation's power on each of its phases."""
        return np.asarray(self.voltage[:, : self.at_head.shape[1]] * -self.at_head.conj())

    def gradient(self, weights: Quantities) -> Complexes:
        """The adjoint of the power flow: `conj(g) V + Z^H (g I)` is the gradient in `I`."""
        circuit, count = self.circuit, len(self.circuit.buses)
        at_bus, at_line = self.voltage[:, None, :count], self.voltage[:, None, count:]
        weights, on_ends = self._without_currents(weights)
        on_voltage = np.concatenate(
            [weights.voltage * at_bus / abs(at_bus), weights.flow * self.line_current[:, None]], -1
        )
        on_voltage[..., count:] += on_ends * at_line
        ratio, on_head = circuit.ratio, weights.substation[..., None]
        heads = ratio.shape[1]
        on_voltage[..., :heads] -= on_head * self.at_head[:, None]
        # All is conjugated, which spares a copy of the impedance.
        on_current = (
            _times(on_voltage.conj(), circuit.impedance)
            + (weights.flow * at_line.conj()) @ circuit.transfer
            - on_head * (at_bus[..., :heads].conj() @ ratio.T)
        )
        current, among = self.current[:, None], circuit.impedance[:count]
        per_volt = 1 / at_bus.conj()
        return _settle(
            lambda g: (on_current - _times((g * current).conj(), among)) * per_volt,
            on_current * per_volt,
        )

    def curvature(self, weights: Quantities, buses: Integers) -> Reals:
        """Power is bilinear in `V` and `I`. The loads' response is taken to first order."""
        every = np.ones((len(self.voltage), 2 * len(buses)), bool)
        return np.array(list(self.curvature_among(weights, buses, every)))

    def curvature_among(
        self, weights: Quantities, buses: Integers, chosen: Mask
    ) -> Iterator[Reals]:
        circuit, count = self.circuit, len(self.circuit.buses)
        single = weights.at(np.s_[:, None])
        worth = -self.gradient(single)[:, 0].conj()
        on_currents, weights = weights.extra, self._without_currents(single)[0].at(np.s_[:, 0])
        places, units = np.tile(buses, 2), np.repeat([1, -1j], len(buses))
        for t, voltage in enumerate(self.voltage):
            at = places[chosen[t]]
            step = units[chosen[t]] / voltage[at].conj()
            rise = circuit.impedance[:, at] * step
            response = rise[:count].conj() * (-self.current[t] / voltage[:count].conj())[:, None]
            line_step = circuit.transfer[:, at] * step + circuit.transfer @ response
            own = (worth[t, at] * step.conj())[:, None]
            # Two products with the response, of which only the real parts count, as one.
            other = (own * circuit.impedance[at]).T + (worth[t, :, None] * rise[:count]).conj()
            half = (own * rise[at] + (weights.flow[t] * line_step.T).conj() @ rise[count:]).real
            half = half + _stacked(other.conj()).T @ _stacked(response)
            # Power is bought at the substation, so the source's own losses cost nothing.
            bought = -circuit.ratio[at].T * step - circuit.ratio.T @ response
            half += ((weights.substation[t] * bought).conj().T @ rise[: len(bought)]).real
            limited = np.flatnonzero(weights.voltage[t])
            turn = (rise[limited] / voltage[limited, None]).imag
            bend = weights.voltage[t, limited] * abs(voltage[limited])
            whole = half + half.T + (bend * turn.T) @ turn
            if on_currents is not None:
                phasor = (self.flow[t] / voltage[count:]).conj() + 1e-12
                turn = (line_step / phasor[:, None]).imag
                whole += (circuit.current_unit * on_currents[t] * abs(phasor) * turn.T) @ turn
            yield whole

    def own_curvature(self, price: Reals, buses: Integers) -> Reals:
        impedance = self.circuit.impedance
        resistance = abs((impedance[buses, buses] - impedance[0, 0]).real)
        return np.tile(2 * abs(price) * resistance / abs(self.voltage[:, buses]) ** 2, 2)

    def _without_currents(self, weights: Quantities) -> tuple[Quantities, Reals | float]:
        """A current is `|flow| / |V|`: its weight as one on the flow, and one on `|V|**2 / 2`."""
        weights = replace(weights, flow=weights.flow[..., self.circuit.line_of])
        if weights.extra is None:
            return weights, 0.0
        flow, volts = self.flow[:, None], abs(self.voltage[:, None, len(self.circuit.buses) :])
        extra = self.circuit.current_unit * weights.extra
        on_flow = weights.flow + extra * np.exp(1j * np.angle(flow)) / volts
        return replace(weights, flow=on_flow, extra=None), -extra * abs(flow) / volts**3


def _stacked(values: Complexes) -> Reals:
    return np.concatenate([values.real, values.imag])


def _times(stacked: Complexes, matrix: Complexes) -> Complexes:
    """`stacked @ matrix` as one product, which numpy would otherwise split by period."""
    flat = stacked.reshape(-1, matrix.shape[0]) @ matrix
    return flat.reshape(*stacked.shape[:-1], matrix.shape[1])


def _settle(sweep: Callable[[Complexes], Complexes], value: Complexes) -> Complexes:
    with np.errstate(all="ignore"):
        for _ in range(MAX_SWEEPS):
            previous, value = value, sweep(value)
            change = abs(value - previous).max(initial=0)
            if not np.isfinite(change):
                break
            if change <= 1e-11 * abs(value).max(initial=0):
                return value
    raise ModelError("the power flow has no solution")
