"""Cleaning of samples: holes filled, outliers clipped and clock jitter taken out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dlmp.common.arrays import Complexes, Integers, Mask, Reals
from dlmp.estimators.filling import (
    activity,
    balanced,
    bridged,
    fillable,
    hole_ends,
    reach,
    shared_move,
)
from dlmp.estimators.gaps import present
from dlmp.estimators.phasing import clocks, turned_coupling
from dlmp.estimators.phasor import prior
from dlmp.estimators.window import Window
from dlmp.grid.nodes import Node, nodes_of, phased

# A voltage is predicted from so many of the others' patterns, with so many rows for each.
MOST_PATTERNS, ROWS_A_PATTERN = 12, 10
# In rows: about how far the middle of a hole is from its ends.
HOLE_LAG = 4
# In radians from row to row. Less is small beside a load's own moves, and is left in the currents.
HARMLESS_JITTER = 3e-4
# In p.u. A lone move that is smaller may well be real, and does no harm if it is not.
SMALLEST_OUTLIER = 1e-4
MEDIAN_TO_SPREAD = 1.4826


@dataclass(frozen=True, eq=False)
class Layout:
    """The columns of a series: each node's voltage, each bus's current, each line's current.

    The nodes are the buses, the substation first, and then the lines' ends that are no bus.
    """

    buses: int
    devices: Integers
    """For each node, the device that reads its voltage."""
    line_node: Integers
    """Each line's metered end."""
    names: tuple[Node, ...]
    clock: Integers
    """By phase, each node's clock. It is empty if the feeder is balanced."""
    heads: int
    """How many of the nodes are the substation's."""

    @classmethod
    def of(cls, window: Window) -> "Layout":
        place = {bus: index for index, bus in enumerate(nodes_of(window))}
        devices = list(place.values())
        starts = phased(window.line_from, window.line_phases)
        for index, bus in enumerate(starts):
            if bus not in place:
                place[bus] = len(place)
                devices.append(len(window.buses) + index)
        ends = np.array([place[bus] for bus in starts], np.int64)
        clock = ends[:0]
        if window.phases:
            clock = clocks(np.hstack([window.voltage, window.line_voltage]))[devices]
        read = np.array(devices, np.int64)
        return cls(len(window.buses), read, ends, tuple(place), clock, window.heads)

    @cached_property
    def fed(self) -> Complexes:
        """(nodes, heads): by phase, each node's voltage at no load from the substation's."""
        return turned_coupling(self.clock, self.clock[: self.heads])

    def phases(self) -> list[Mask]:
        """The columns of a window whose currents add up at each of the substation's."""
        if not len(self.clock):
            return [np.ones(self.buses + len(self.line_node), bool)]
        clock = np.append(self.clock[: self.buses], self.clock[self.line_node])
        return [clock == head for head in clock[: self.heads]]

    def split(self, columns: Complexes) -> list[Complexes]:
        """The voltages, the buses' currents and the lines' currents."""
        nodes = len(self.devices)
        return np.split(columns, [nodes, nodes + self.buses], axis=-1)


def cleaned_series(window: Window, layout: Layout) -> tuple[Mask, Complexes]:
    """The rows that can be used, and their columns.

    A voltage's real part has only its magnitude's noise, and its imaginary part its angle's.
    Currents are turned by the voltages' steadied angles, so a clock's jitter is not in them.
    """
    window = window.unshifted()
    voltage = np.hstack([window.voltage, window.line_voltage])
    current = np.hstack([window.current, window.line_current])
    heard = present(window)
    heard &= ~_spikes(voltage, current, heard)
    voltage, current = np.where(heard, voltage, np.nan), np.where(heard, current, np.nan)
    kept = fillable(voltage * current.conj(), reach(window.time_ns))
    if not heard[kept].any(axis=0).all():
        return kept & False, np.zeros((0, len(layout.devices) + heard.shape[1]), complex)
    voltage, current, heard = voltage[kept], current[kept], heard[kept]
    polar = abs(voltage) + 1j * np.angle(voltage)
    own = current * np.exp(-1j * polar.imag)
    shared = shared_move(polar)
    polar -= shared
    clock = activity(np.hstack([polar.real, own.real, own.imag]))
    polar, own = bridged(polar, clock), bridged(own, clock)
    angle = _steadied(polar, own)
    current = own * np.exp(1j * angle)
    if not heard.all():
        for phase in layout.phases():
            seen, buses = heard[:, phase], int(phase[: layout.buses].sum())
            whole = _shared_out(balanced(current[:, phase], seen, buses, clock), seen, buses)
            whole[:, buses:] = _carried(whole, seen, buses, clock)
            current[:, phase] = whole
    polar = _mended(polar, current, heard, clock)
    size, read = polar.real + shared.real, polar.imag - polar.imag[:, :1]
    voltage = size * np.cos(angle) + 1j * size * np.sin(read)
    return kept, np.hstack([voltage[:, layout.devices], current])


def _spikes(voltage: Complexes, current: Complexes, heard: Mask) -> Mask:
    """Readings that stand far from two neighbours that agree. They count as missing."""
    if len(heard) < 2 * ROWS_A_PATTERN or not heard.any():
        return np.zeros(heard.shape, bool)
    polar = abs(voltage) + 1j * np.angle(voltage)
    polar -= shared_move(polar)
    power = voltage * current.conj()
    before, after = hole_ends(heard)
    # The first and the last row have their neighbours on one side.
    before, after = np.vstack([after[2:3], before[:-1]]), np.vstack([after[1:], before[-3:-2]])
    found = np.zeros(heard.shape, bool)
    for values, least in ((polar.real, 1.0), (polar.imag, 1.0), (power, np.nanmax(abs(power)))):
        one, other = (np.take_along_axis(values, rows, 0) for rows in (before, after))
        away = np.nan_to_num(abs(values - (one + other) / 2))
        usual = np.quantile(away, 0.8, axis=0)
        found |= (away > prior.SPIKE * usual + SMALLEST_OUTLIER * least) & (
            abs(one - other) < away / 2
        )
    return found


def _steadied(polar: Complexes, own: Complexes) -> Reals:
    """Angles against the substation's. Where they jitter, as far as the powers bear them out."""
    angle, drop = (part - part[:, :1] for part in (polar.imag, polar.real))
    if len(angle) < 2 * ROWS_A_PATTERN:
        return np.asarray(angle)
    moves = [_spread(np.diff(part, axis=0)) ** 2 for part in (angle, drop)]
    true = prior.ANGLE_RATIO**2 * moves[1] + HARMLESS_JITTER**2
    jitter = (1 - true / (moves[0] + 1e-300)).clip(0)
    if not jitter.any():
        return np.asarray(angle)
    scores = _patterns(np.hstack([own.real, own.imag]), 2)[0]
    basis = np.linalg.qr(np.column_stack([np.ones(len(angle)), scores]))[0]
    return np.asarray(angle - jitter * (angle - basis @ (basis.T @ angle)))


def _shared_out(current: Complexes, heard: Mask, buses: int) -> Complexes:
    """The currents, with each silent bus's inferred from the feeder's balance in the hole."""
    own, surplus = current[:, 1:buses], current[:, :buses].sum(axis=1)
    if len(own) <= HOLE_LAG:
        return current
    before, after = hole_ends(heard[:, 1:buses])
    part = (np.arange(len(own))[:, None] - before) / np.maximum(after - before, 1)
    swing = surplus[:, None] - (1 - part) * surplus[before] - part * surplus[after]
    jumps = np.take_along_axis(own, after, 0) - np.take_along_axis(own, before, 0)
    usual, rest = (
        np.quantile(abs(each[HOLE_LAG:] - each[:-HOLE_LAG]), 0.75, axis=0) ** 2 / 2
        for each in (own, surplus)
    )
    unknown = ~heard[:, 1:buses] * heard[:, :1] * (usual + abs(jumps) ** 2 / 6)
    own -= swing * unknown / (unknown.sum(axis=1, keepdims=True) + rest + 1e-300)
    return current


def _carried(current: Complexes, heard: Mask, buses: int, clock: Reals) -> Complexes:
    """The lines' currents. A silent one carries the buses' in the shares that it showed before."""
    lines, causes = current[:, buses:].copy(), current[:, :buses]
    for line in np.flatnonzero(~heard[:, buses:].all(axis=0)):
        known = heard[:, buses + line]
        moves, flow = (np.diff(each[known], axis=0) for each in (causes, lines[:, line]))
        moves, flow = np.vstack([moves.real, moves.imag]), np.append(flow.real, flow.imag)
        left, sizes, right = np.linalg.svd(moves, full_matrices=False)
        along, noise = flow @ left, flow @ flow / max(len(flow), 1) + 1e-30
        for _ in range(4):
            # Shares are within about a half of zero.
            gain = sizes**2 / (sizes**2 + 4 * noise)
            rest = flow - left @ (gain * along)
            noise = rest @ rest / max(len(flow) - gain.sum(), 1) + 1e-30
        carried = causes @ (along * sizes / (sizes**2 + 4 * noise) @ right)
        rest = bridged(np.where(known, lines[:, line] - carried, np.nan)[:, None], clock)
        lines[:, line] = carried + rest[:, 0]
    return lines


def _mended(polar: Complexes, current: Complexes, heard: Mask, clock: Reals) -> Complexes:
    """The voltages, as what the others and their own current predict, plus a clipped residual."""
    rows, devices = polar.shape
    if rows < 2 * ROWS_A_PATTERN:
        return polar
    centred = polar - polar.mean(axis=0)
    parts = np.stack([centred.real.T, centred.imag.T], axis=-1)
    scale = _spread(np.diff(parts, axis=1), axis=1)[:, None] + 1e-12
    count = min(MOST_PATTERNS, rows // ROWS_A_PATTERN, devices // 2)
    scores, loadings = _patterns(np.hstack(list(parts / scale)), count)
    causes = np.concatenate(
        [
            scores - parts / scale @ loadings.reshape(devices, 2, -1),
            np.stack([current.real.T, current.imag.T], axis=-1),
        ],
        axis=-1,
    )
    causes -= causes.mean(axis=1, keepdims=True)
    causes /= np.linalg.norm(causes, axis=1, keepdims=True) + 1e-300
    causes = np.pad(causes, ((0, 0), (0, 0), (0, 1)), constant_values=rows**-0.5)
    seen = (causes * heard.T[..., None]).transpose(0, 2, 1)
    ridge = 1e-4 * np.eye(causes.shape[2])
    rest = parts - causes @ np.linalg.solve(seen @ causes + ridge, seen @ parts)
    rest = (rest[..., 0] + 1j * rest[..., 1]).T
    crossed = bridged(np.where(heard, rest, np.nan), clock)
    tamed = _tamed(crossed.real, heard) + 1j * _tamed(crossed.imag, heard)
    return np.asarray(polar + tamed - rest)


def _tamed(rest: Reals, heard: Mask) -> Reals:
    """The residuals with lone readings clipped, and only their lasting part in the holes."""
    around = np.median(np.stack([np.roll(rest, 1, 0), rest, np.roll(rest, -1, 0)]), axis=0)
    around[[0, -1]] = rest[[1, -2]]
    far = np.maximum(prior.OUTLIER * _spread(rest), SMALLEST_OUTLIER)
    rest = rest.clip(around - far, around + far)
    pairs = heard[1:] & heard[:-1]
    lasting = np.sum(rest[1:] * rest[:-1] * pairs, 0) / (np.sum(rest[1:] ** 2 * pairs, 0) + 1e-300)
    return np.asarray(np.where(heard, rest, rest * lasting.clip(0, 1) ** 2))


def _patterns(columns: Reals, count: int) -> tuple[Reals, Reals]:
    """The strongest patterns' (rows, count) scores and (columns, count) loadings."""
    centred = columns - columns.mean(axis=0)
    if len(centred) >= centred.shape[1]:
        loadings = np.linalg.eigh(centred.T @ centred)[1][:, ::-1][:, :count]
    else:
        loadings = centred.T @ np.linalg.eigh(centred @ centred.T)[1][:, ::-1][:, :count]
        loadings /= np.linalg.norm(loadings, axis=0) + 1e-300
    return centred @ loadings, loadings


def _spread(values: Reals, axis: int = 0) -> Reals:
    return np.asarray(MEDIAN_TO_SPREAD * np.median(abs(values), axis=axis))
