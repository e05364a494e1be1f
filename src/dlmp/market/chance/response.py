"""What a generator does best, given only its own terms and the published prices."""

import math

from dlmp.grid.participants import Generator


def best_response(
    unit: Generator,
    *,
    price_p: float,
    participation_price: float,
    total_sigma_mw: float,
    total_reserve_mw: float,
    price_q: float = 0.0,
    balancing_cost: float | None = None,
    q_mvar: float = 0.0,
) -> tuple[float, float]:
    """The output in MW and the participation that earn the most, from the columns so named.

    It solves (22) of Mieth and Dvorkin, with `s` the total sigma and `R` the total reserve:

        max price_p * p + participation_price * a - cost(p) - balancing_cost * (s * a)**2
        p_min + R * a <= p <= p_max - R * a

    Bisection on `a` covers the paper's four cases, and stepwise offers too. A generator with no
    quadratic cost may have many best responses, and this is one. `q_mvar` is its reactive setpoint,
    which takes up some of any `s_max_mva`.
    """
    ratio, (low, high) = unit.mvar_per_mw or 0.0, unit.active_range(q_mvar)
    worth = price_p + ratio * (price_q - unit.cost_q_linear)
    curve = 2 * (unit.cost_quadratic + unit.cost_q_quadratic * ratio**2)
    steps = [(-math.inf, unit.cost_linear), *((s.from_mw, s.price) for s in unit.cost_steps)]
    weight = unit.cost_quadratic if balancing_cost is None else balancing_cost

    wanted = -math.inf
    for start, price in steps:
        best = (worth - price) / curve if curve else math.copysign(math.inf, worth - price)
        if wanted >= start:
            wanted = max(best, start)

    def output(share: float) -> float:
        return min(max(wanted, low + total_reserve_mw * share), high - total_reserve_mw * share)

    def gain(share: float) -> float:
        """From a little more participation, which may push the output further from `wanted`."""
        p = output(share)
        margin = worth - curve * p - max(price for start, price in steps if start <= p)
        forgone = total_reserve_mw * abs(margin) if p != wanted else 0.0
        return participation_price - 2 * weight * total_sigma_mw**2 * share - forgone

    least = 0.0
    most = min(1.0, (high - low) / (2 * total_reserve_mw)) if total_reserve_mw else 1.0
    for _ in range(60):
        middle = (least + most) / 2
        least, most = (middle, most) if gain(middle) > 0 else (least, middle)
    return output(least), least
