"""What a calibration finds wrong with the file and the instruments, and what it cannot mend."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dlmp.common.flags import Cause
from dlmp.common.text import listed
from dlmp.estimators.calibrated.fit import MOST_NOISE, Problem
from dlmp.estimators.calibrated.search import Calibration
from dlmp.estimators.calibrated.sensors import METER, VOLTAGE
from dlmp.estimators.calibrated.unknowns import KINDS

# A length is named once it is this many standard errors, and this share, from the file's.
SURE, NOTABLE = 4.0, 0.25
# A customer's phase is named at odds of a hundred to one.
SURE_ODDS = np.log(100)
# A mean square of the whitened misses that chance does not reach.
MISFIT = 4.0
# If a larger share of the instruments must be far out, it is the network that is wrong.
FAR_SHARE = 0.15
# A line that is out by this factor may as well be drawn to the wrong bus.
FAR_FACTOR = 2
# No feeder loses this share of its power.
MOST_LOSSES = 0.3
# A unit's own consumption, and its meter's error, are within this share of its range.
BEYOND_RANGE = 0.1
_OF_IMPEDANCE = ("has", "less impedance", "more impedance")


@dataclass(frozen=True)
class Discrepancy:
    """One thing that is not as the file has it."""

    kind: str
    """`tap`, `switch`, `capacitor`, `phase`, `length` or `instrument`."""
    element: str
    found: str
    """What is said of it, such as `is at tap 4, and not 5`."""
    evidence: str

    def __str__(self) -> str:
        return f"{self.element} {self.found} ({self.evidence})."


def discrepancies(calibration: Calibration) -> list[Discrepancy]:
    finders = (_switches, _controls, _phases, _lengths, _instruments)
    return [each for finder in finders for each in finder(calibration)]


def contradictions(calibration: Calibration, tolerance_pu: float) -> tuple[str, ...]:
    """Doubts, where no state that the file allows explains the measurements."""
    problem, fitted = calibration.problem, calibration.fitted
    sensors, state, unknowns = problem.sensors, fitted.state, problem.unknowns
    doubts, signs = [*calibration.left_out, *_out_of_range(problem)], []
    # The source's level is free, so drops from the substation are compared.
    raw = np.nan_to_num((sensors.values - fitted.flows.rows)[-1, : sensors.voltages])
    raw -= raw[: problem.sites.phases].mean()
    if abs(raw).max() > tolerance_pu:
        place = sensors.places[int(abs(raw).argmax())].removeprefix("bus ")
        doubts.append(Cause.NETWORK_VOLTAGE.doubt(bus=place, pu=abs(raw).max()))
    if max(fitted.misfit[-2:].max(), fitted.misfit.mean()) > MISFIT or MOST_NOISE in state.noise:
        signs.append(f"no setting of it explains {_worst(calibration)}")
    signs += [
        f"each {kind} would have to be about {spread:.1%} out"
        for kind, spread in state.spreads.items()
        if KINDS[kind].most and spread >= KINDS[kind].most
    ]
    far = [k for k in fitted.posterior.admitted if unknowns.gains.start <= k < unknowns.gains.stop]
    if len(far) > FAR_SHARE * len(sensors.kind):
        signs.append(f"{len(far)} instruments would have to be far out")
    # Such a capacitor stands in for a network of another shape.
    feeder = problem.sites.feeder
    shares = feeder.states(calibration.setting)[feeder.capacitors]
    signs += [
        f"{feeder.elements.names[k]} would have to give {share:.0%} of its rating"
        for k, share in zip(feeder.capacitors, shares, strict=True)
        if abs(share - 0.5) > 1
    ]
    if signs:
        doubts.append(Cause.FILE_CONTRADICTED.doubt(sign=signs[0]))
    stretch = np.append(calibration.setting.stretch, 0)[feeder.section]
    if abs(stretch[worst := int(abs(stretch).argmax())]) > np.log(FAR_FACTOR):
        name = feeder.elements.names[worst]
        doubts.append(Cause.IMPEDANCE_FAR.doubt(element=name, factor=np.exp(stretch[worst])))
    if calibration.doubted:
        names = [feeder.elements.names[k] for k in sorted(calibration.doubted)]
        doubts.append(Cause.SWITCHES_IN_DOUBT.doubt(switches=listed(names)))
    # Nothing tells a device that is far out from a part of the network that the file lacks.
    doubts += [
        Cause.DEVICE_CONTRADICTED.doubt(what=each.element, found=each.found)
        for each in _instruments(calibration)
        if not each.element.startswith("the smart meter")
    ][:1]
    return tuple(doubts)


def imbalance(problem: Problem, heads: int) -> tuple[str, ...]:
    """A doubt, if mostly no losses and no unread powers make the meters meet the substation."""
    demand, intervals = problem.demand, problem.intervals
    drawn, fed = demand.mean.real.sum(axis=1), intervals.injection[:, :heads].real.sum(axis=1)
    whole = np.maximum(abs(fed), abs(demand.mean.real).sum(axis=1))
    room = MOST_LOSSES * whole + abs(demand.open.real).sum(axis=1)
    room += 2 * demand.error.real[:, problem.customers.plain :].sum(axis=1)
    power = intervals.meters.power.real
    read = np.isfinite(power).any(axis=1)
    # The demand has passed over any reading that is absurd by itself.
    absurd = 2 * (abs(power) > whole[:, None]).sum(axis=1) > np.isfinite(power).sum(axis=1)
    drawn = np.where(absurd, np.nansum(power, axis=1), drawn)
    far = np.flatnonzero(read & (abs(drawn - fed) > room))
    if 2 * len(far) <= read.sum():
        return ()
    return (Cause.METERS_LEFT_OUT.doubt(read=f"{drawn[far[-1]]:.3g}", fed=f"{fed[far[-1]]:.3g}"),)


def _out_of_range(problem: Problem) -> Iterator[str]:
    """Doubts about participants whose meters mostly read what they cannot do."""
    means = problem.intervals.meters
    for unit in problem.sites.units:
        own = [k for k, meter in enumerate(means.meters) if meter.bus == unit.id]
        injected = -means.power.real[:, own].sum(axis=1)
        injected, (low, high) = injected[np.isfinite(injected)], unit.range_mw
        beyond = np.maximum(low - injected, injected - high) > BEYOND_RANGE * (high - low)
        if own and 2 * beyond.sum() > len(injected):
            yield Cause.METER_OUT_OF_RANGE.doubt(unit=unit.id, mw=injected[beyond][-1])


def _worst(calibration: Calibration) -> str:
    problem, fitted = calibration.problem, calibration.fitted
    squares = np.zeros(len(problem.sensors.kind))
    misses = problem.misses(fitted.blocks, fitted.posterior.mean)
    for block, miss in zip(fitted.blocks, misses, strict=True):
        squares[block.heard] += np.linalg.solve(block.root.T, miss) ** 2 * block.variance
    return _instrument(calibration, int(squares.argmax()))


def _instrument(calibration: Calibration, row: int) -> str:
    sensors = calibration.problem.sensors
    if sensors.kind[row] == METER:
        return f"the smart meter at bus {sensors.meters[row - 2 * sensors.phasors]}"
    word = "voltage" if sensors.kind[row] == VOLTAGE else "current"
    return f"the {word} at {sensors.places[row % sensors.phasors]}"


def _odds(logarithm: float) -> str:
    return f"the measurements are 10^{max(logarithm / np.log(10), 1):.0f} times likelier so"


def _switches(calibration: Calibration) -> Iterator[Discrepancy]:
    feeder, words = calibration.problem.sites.feeder, ("open", "closed")
    for k in sorted(calibration.fitted.state.flipped):
        odds = [v for key, v in calibration.odds.items() if isinstance(key, frozenset) and k in key]
        stated, name = int(feeder.closed[k]), feeder.elements.names[k]
        yield Discrepancy(
            "switch", name, f"is {words[1 - stated]}, and not {words[stated]}", _odds(odds[-1])
        )


def _controls(calibration: Calibration) -> Iterator[Discrepancy]:
    problem, state = calibration.problem, calibration.fitted.state
    feeder, unknowns = problem.sites.feeder, problem.unknowns
    found = calibration.setting.controls
    errors = calibration.spreads[unknowns.controls].copy()
    steps = calibration.spreads[unknowns.steps].reshape(len(state.own) - 1, len(unknowns.moving))
    errors[unknowns.moving] = np.hypot(errors[unknowns.moving], steps.max(axis=0, initial=0))
    for k in np.flatnonzero((found.round() != 0) & (abs(found) > 3 * errors)).tolist():
        if k < len(feeder.taps):
            tap = feeder.taps[k]
            stated = (tap.ratio - 1) / tap.step
            says = f"is at tap {round(stated + found[k])}, and not {round(stated)}"
            if not (tap.control and problem.sites.model.phases):
                says = (
                    f"has a ratio of {tap.ratio + tap.step * found[k]:.4f}, and not {tap.ratio:.4f}"
                )
            yield Discrepancy("tap", tap.element, says, f"to within {errors[k]:.2f} of a step")
        else:
            element = feeder.capacitors[k - len(feeder.taps)]
            stated = feeder.closed[element]
            now = {0: "off", 1: "on"}.get(round(stated + found[k]), "of another size")
            evidence = f"it gives {stated + found[k]:.2f} of its rating, to within {errors[k]:.2f}"
            name = feeder.elements.names[element]
            yield Discrepancy(
                "capacitor", name, f"is {now}, and not {'on' if stated else 'off'}", evidence
            )


def _phases(calibration: Calibration) -> Iterator[Discrepancy]:
    problem = calibration.problem
    for load, node in sorted(calibration.fitted.state.moved.items()):
        stated, found = (problem.sites.nodes[k] for k in (problem.customers.node[load], node))
        # The odds are against its own phase, even with any one other thing changed instead.
        if (odds := calibration.odds.get(("phase", load), 0)) > SURE_ODDS:
            says = f"is on phase {found.phase}, and not {stated.phase}"
            yield Discrepancy("phase", f"the customer at bus {stated.bus}", says, _odds(odds))


def _lengths(calibration: Calibration) -> Iterator[Discrepancy]:
    feeder, own = calibration.problem.sites.feeder, calibration.problem.unknowns.stretch
    found, errors = calibration.fitted.state.values[own], calibration.spreads[own]
    for k in np.flatnonzero(abs(found) > np.maximum(SURE * errors, np.log1p(NOTABLE))).tolist():
        names = [feeder.elements.names[j] for j in np.flatnonzero(feeder.section == k)]
        name = names[0] + f" and {len(names) - 1} beside it" * (len(names) > 1)
        words = ("is", "shorter", "longer") if k < feeder.line_sections else _OF_IMPEDANCE
        change = f"{words[0]} {abs(np.expm1(found[k])):.0%} {words[2 if found[k] > 0 else 1]}"
        yield Discrepancy("length", name, change, f"to within {errors[k]:.0%}")


def _instruments(calibration: Calibration) -> Iterator[Discrepancy]:
    unknowns, values = calibration.problem.unknowns, calibration.fitted.state.values
    for k in sorted(calibration.fitted.posterior.admitted):
        if unknowns.gains.start <= k < unknowns.gains.stop:
            turned = unknowns.kind[k].endswith("angle")
            size = f"{np.degrees(values[k]):+.1f} degrees" if turned else f"{values[k]:+.1%}"
            name, odds = _instrument(calibration, k - unknowns.gains.start), calibration.odds[k]
            yield Discrepancy("instrument", name, f"reads {size} out", _odds(odds))
