"""How each kind of participant would leave its dispatch if its prices changed a little."""

import math
from typing import NamedTuple

from dlmp.grid.participants import FlexibleLoad, Generator, Participant, Storage

AT_BOUND_MW = 1e-5
# A marginal cost within this share of the usual price is taken to equal the price.
_UNEXPLAINED = 3e-4
# A battery or a load that shifts energy in time sweeps its range for this share of the price.
_SHIFT_SHARE = 0.1
# A range that meets the rating's circle at a smaller angle only touches it.
_GRAZING = 0.02


class Move(NamedTuple):
    """One way in which a unit may move. By default it has no room to."""

    way: complex
    """The injection that a unit of the move gives."""
    down: float = 0.0
    up: float = 0.0
    gap: float = 0.0
    """Marginal cost less price."""
    bend: float = 0.0
    """The slope of that."""


def moves_of(unit: Participant, power: complex, price: complex, scale: float) -> tuple[Move, Move]:
    """Its p, with any q that is tied to it, and its own q. `scale` is an ordinary price."""
    p, q = power.real, power.imag
    if isinstance(unit, FlexibleLoad):
        if unit.bid_price is not None:
            return moves_of(unit.as_generator(), power, price, scale)
        way = complex(1, unit.desired_mvar / unit.desired_mw if unit.desired_mw else 0.0)
        shifting = abs(p + unit.desired_mw) > AT_BOUND_MW
        return _shifter(way, p, -unit.p_max_mw, -unit.p_min_mw, shifting, scale), Move(1j)
    if isinstance(unit, Generator) and unit.mvar_per_mw is not None:
        way, (low, high) = complex(1, unit.mvar_per_mw), unit.active_range()
        worth = (price * way.conjugate()).real
        return _held(_generator(unit, way, p, min(low, high), high, worth), scale), Move(1j)
    low, high, q_low, q_high = unit.ranges
    reactive = Move(1j, q_low - q, q_high - q, -price.imag)
    if isinstance(unit, Storage):
        low, high = (low, 0.0) if p < 0 else (0.0, high)
        active = _shifter(1, p, low, high, True, scale)
    else:
        active = _generator(unit, 1, p, low, high, price.real)
    if abs(power) > unit.room(0) - AT_BOUND_MW:
        if isinstance(unit, Storage) and abs(q) > _GRAZING * abs(power):
            # Its stored energy's worth is unknown, but must be what leaves it here on the circle.
            active = active._replace(gap=reactive.gap * p / q)
        return _on_circle(power, active, reactive, scale)
    active, reactive = _short_of(active, p, unit.room(q)), _short_of(reactive, q, unit.room(p))
    return _held(active, scale), _held(reactive, scale)


def _on_circle(power: complex, active: Move, reactive: Move, scale: float) -> tuple[Move, Move]:
    """Along its rating, which bends away from the tangent, and inward from it."""
    size, slope = abs(power), complex(active.gap, reactive.gap)
    normal = outward = power / size
    # Where a range binds too, it can leave the circle only along that range's end.
    for bound, free in ((reactive, 1 + 0j), (active, 1j)):
        share = _along(normal, free)
        if min(-bound.down, bound.up) < AT_BOUND_MW and abs(share) > _GRAZING:
            outward = free * math.copysign(1, share)
    pressure = max(-_along(slope, outward) / _along(normal, outward), 0)

    def move(way: complex, down: float, up: float, bend: float) -> Move:
        for own, share in ((active, way.real), (reactive, way.imag)):
            if abs(share) > _GRAZING:
                low, high = sorted((own.down / share, own.up / share))
                down, up = max(down, low), min(up, high)
        return _held(
            Move(way, down, up, _along(slope, way), bend + active.bend * way.real**2), scale
        )

    return move(1j * normal, -size / 2, size / 2, pressure / size), move(outward, -size, 0, 0)


def _along(vector: complex, way: complex) -> float:
    return (vector * way.conjugate()).real


def _short_of(move: Move, at: float, most: float) -> Move:
    return move._replace(down=max(move.down, -most - at), up=min(move.up, most - at))


def _generator(
    unit: Generator, way: complex, p: float, low: float, high: float, price: float
) -> Move:
    """Within the step of its offer that it is on."""
    cost = unit.cost_linear
    for step in unit.cost_steps:
        if step.from_mw <= p:
            low, cost = max(low, step.from_mw), step.price
        else:
            high = min(high, step.from_mw)
    gap = cost + 2 * unit.cost_quadratic * p - price
    return Move(way, low - p, high - p, gap, 2 * unit.cost_quadratic)


def _held(move: Move, scale: float) -> Move:
    """A gap that nothing explains is a policy's own constraint, which holds the unit still."""
    down, up, gap = min(move.down, 0), max(move.up, 0), move.gap
    held = (gap > 0 and down < -AT_BOUND_MW) or (gap < 0 and up > AT_BOUND_MW)
    if held and abs(gap) > _UNEXPLAINED * scale:
        return Move(move.way)
    return Move(move.way, down, up, 0 if held else gap, move.bend)


def _shifter(
    way: complex, at: float, low: float, high: float, shifting: bool, scale: float
) -> Move:
    if not shifting or min(at - low, high - at) < AT_BOUND_MW:
        return Move(way)
    return Move(way, low - at, high - at, 0, _SHIFT_SHARE * scale / (high - low))
