"""The complex fit: the feeder as a linear circuit between its meters."""

from collections.abc import Iterator

import numpy as np

from dlmp.estimators.arrays import Complexes
from dlmp.estimators.circuit import Circuit
from dlmp.estimators.model import Estimate, ModelError
from dlmp.estimators.phasor.drift import Drift
from dlmp.estimators.phasor.impedance import fit_impedance
from dlmp.estimators.phasor.level import Level, Levels, unmetered_size
from dlmp.estimators.phasor.samples import Samples
from dlmp.estimators.phasor.transfer import Transfer, Transfers
from dlmp.estimators.window import Window

__all__ = ["PhasorEstimator"]

MIN_ROWS = 24
DRAWS = 24
DEAD_SHARE, UNSEEN_SHARE, RATIO_ERROR = 1e-3, 1e-4, 0.15


class PhasorEstimator:
    def fit(self, window: Window, steps_ns: tuple[int, ...] = ()) -> Estimate:
        if len(window.buses) < 2:
            raise ModelError("no bus is metered beside the substation")
        needed = MIN_ROWS + len(steps_ns)
        if len(window) < needed:
            raise ModelError(f"too few samples: {len(window)} of {needed}")
        try:
            return _estimate(window, Samples.of(window, steps_ns))
        except np.linalg.LinAlgError as error:
            raise ModelError(f"the samples fit no circuit ({error})") from error


def _estimate(window: Window, samples: Samples) -> Estimate:
    fit = fit_impedance(samples)
    levels, transfers = Levels(samples, fit), []
    if window.lines:
        fitter = Transfers(samples, fit, levels)
        transfers = [fitter.fit(line) for line in range(len(window.lines))]
    best = levels.best()
    total = _unmetered_power(samples, best)[1].sum()
    # A fixed seed: the same samples must give the same standard errors.
    random = np.random.default_rng(0)
    moves = (samples.hidden - samples.level(samples.hidden)).conj()
    unmetered = total - moves * (best.source + samples.level(samples.drop).mean())
    model = _circuit(window, samples, best, [t.best() for t in transfers], total)
    drift = Drift(window, samples, model, unmetered, levels.meter_error)
    draws = (
        _circuit(window, samples, levels.draw(random), [t.draw(random) for t in transfers], total)
        for _ in range(DRAWS)
    )
    return Estimate(
        model=model,
        unmetered=unmetered,
        draws=tuple(drift.applied(draw, random) for draw in draws),
        doubts=tuple(_doubts(window, levels, transfers)),
    )


def _doubts(window: Window, levels: Levels, transfers: list[Transfer]) -> Iterator[str]:
    """What a fault in a device would explain as well as the network does."""
    if np.ptp(np.angle(window.voltage), axis=0).max() < 1e-9:
        yield "no voltage angle ever moves against the substation's: are the devices synchronised?"
    elif np.angle(np.trace(levels.best().impedance)) < -0.05:
        yield "the feeder looks capacitive: check that a leading angle counts as positive"
    for node, tap in levels.lone_taps().items():
        place = f"bus {window.buses[node + 1]}" if node + 1 < len(window.buses) else "a line's end"
        yield (
            f"the voltage at {place} is {abs(tap):.1%} {'higher' if tap > 0 else 'lower'} than the "
            "feeder explains: check its nominal_kv"
        )
    whole = abs(window.current[:, 0]).mean()
    for line, transfer, current in zip(window.lines, transfers, window.line_current.T, strict=True):
        row = transfer.best() / transfer.scale
        top = row[abs(row).argmax()] + 1e-12
        if transfer.reversed:
            yield f"the current transformer of line {line} is reversed"
        elif abs(current).max() < DEAD_SHARE * whole:
            yield f"line {line} reads no current: it is open, or its limit is not being kept"
        elif abs(top) < UNSEEN_SHARE:
            yield f"no metered bus is seen to load line {line}: no participant can relieve it"
        elif abs(top + 1) > RATIO_ERROR and _all_or_none(row / top):
            yield (
                f"line {line} reads {abs(top):.2g} times the current beyond it: check its ratio "
                "and phases, unless another line runs beside it"
            )


def _all_or_none(shares: Complexes) -> bool:
    between = np.minimum(abs(shares), abs(shares - 1))
    return bool(between.max() < 0.15 and np.mean(between**2) < 0.08**2)


def _unmetered_power(samples: Samples, level: Level) -> tuple[Complexes, Complexes]:
    """The voltage and the unmetered load at the substation and at each node."""
    drop = level.impedance @ (samples.current_level + level.unmetered)
    voltage = level.source + np.append(0, level.taps + drop)
    # Behind a tap, the substation sees a current in another ratio, which is no load.
    tapped = level.taps @ (samples.current_level + level.unmetered) / level.source
    at_source = samples.level(samples.hidden) - level.unmetered.sum() - tapped
    return voltage, -voltage * np.append(at_source, level.unmetered).conj()


def _circuit(
    window: Window, samples: Samples, level: Level, rows: list[Complexes], total: complex
) -> Circuit:
    """The circuit that gives the measured level when the unmetered load is `total`."""
    buses, ends = len(window.buses), samples.line_node + 1
    voltage, load = _unmetered_power(samples, level)
    transfer = np.pad(np.reshape(rows, (len(rows), samples.nodes)), ((0, 0), (1, 0))) + 0j
    impedance = np.pad(level.impedance, ((1, 0), (1, 0)))
    no_load = level.source + np.append(0, level.taps) + 0j
    # A line's unmetered end is no bus of the circuit: its load goes to the nearest that is.
    current = np.append(0, samples.current_level) - (load / voltage).conj()
    for end in range(buses, len(load)):
        apart = abs(impedance.diagonal() + impedance[end, end] - 2 * impedance[end])[:buses]
        nearest = int(apart.argmin())
        load[nearest] += load[end]
        current[nearest] += current[end]
    load, current = load[:buses], current[:buses]
    if buses < len(voltage):
        no_load = voltage - impedance[:, :buses] @ current
        no_load = np.where(np.arange(len(voltage)) < buses, no_load.real + 0j, no_load)
    carried = samples.level(samples.line_current) - transfer[:, :buses] @ current
    extra = np.append(load, voltage[ends] * carried.conj())
    even = np.append(np.full(buses, 1 / buses), np.zeros(len(rows)))
    size = max(unmetered_size(samples), abs(total), 1e-9)
    share = even + (extra - even * total) * np.conj(total) / size**2 * samples.partial
    kept = np.append(np.arange(buses), ends)
    return Circuit(
        buses=window.buses,
        lines=window.lines,
        no_load=no_load[kept],
        impedance=impedance[kept, :buses],
        transfer=transfer[:, :buses],
        share=share,
        fixed=extra - share * total,
    )
