"""What a participant's terms, forecasts and reports must keep to, from a file or a message."""

from dataclasses import replace

from dlmp.common.errors import InputError
from dlmp.grid.participants import FlexibleLoad, Generator, Participant, Rated, Storage

MAX_MVAR_PER_MW = 3
"""A power factor of 0.32, which is lower than any load's."""
METER_ERROR = 0.05
"""The share of a participant's rating by which a true reading may pass one of its limits."""
MOST_AVAILABLE = 2
"""Times `p_max_mw`. Panels may be larger than their inverter, but not by more."""


def require_operable(unit: Participant) -> None:
    """Refuse terms that no output can meet, since they would leave the market no solution."""
    if isinstance(unit, Generator) and unit.mvar_per_mw is not None:
        low, high = sorted(unit.mvar_per_mw * p_mw for p_mw in (unit.p_min_mw, unit.p_max_mw))
        if low > unit.q_max_mvar or high < unit.q_min_mvar:
            raise InputError(
                f"at its mvar_per_mw, {unit.id!r} gives {low:g} to {high:g} MVAr, and its range is "
                f"{unit.q_min_mvar:g} to {unit.q_max_mvar:g}: make them overlap"
            )
    if isinstance(unit, FlexibleLoad) and unit.desired_mw:
        _require_power_factor(unit, -unit.idle_mva)
    if isinstance(unit, Generator) and unit.available_mw is not None:
        require_available(unit, unit.available_mw)
        if unit.p_min_mw < 0 or (unit.mvar_per_mw and not unit.q_min_mvar <= 0 <= unit.q_max_mvar):
            raise InputError(
                f"{unit.id!r} has an available_mw, so it must be able to stop and never consumes: "
                "give it a p_min_mw of 0 or more, and a reactive range that includes 0"
            )
    if isinstance(unit, Rated) and unit.s_max_mva is not None:
        low, high, q_low, q_high = unit.ranges
        if isinstance(unit, Generator):
            low, high = unit.p_min_mw, unit.p_max_mw
        p, q = max(low, -high, 0), max(q_low, -q_high, 0)
        if ratio := abs(getattr(unit, "mvar_per_mw", None) or 0):
            p, q = max(p, q / ratio), max(q, p * ratio)
        if (least := abs(complex(p, q))) > unit.s_max_mva:
            raise InputError(
                f"{unit.id!r} must give at least {least:g} MVA, and its s_max_mva is "
                f"{unit.s_max_mva:g}: raise that, or widen its ranges"
            )


def require_available(unit: Generator, power: complex) -> None:
    """Refuse a forecast of output that has the wrong sign or unit."""
    if power.imag or not 0 <= power.real <= MOST_AVAILABLE * unit.p_max_mw:
        raise InputError(
            f"{unit.id!r} is to have {power.real:g} MW and {power.imag:g} MVAr available, and its "
            f"p_max_mw is {unit.p_max_mw:g}: give what it could produce, in positive MW and no MVAr"
        )


def require_forecast(unit: Participant, power: complex, periods: int) -> None:
    """Refuse a row of a forecast, for a horizon of so many periods."""
    if isinstance(unit, FlexibleLoad):
        require_servable(unit, power, periods)
    elif isinstance(unit, Generator):
        require_available(unit, power)


def require_servable(unit: FlexibleLoad, desired: complex, periods: int) -> None:
    """Refuse a desired power that a horizon of so many periods could never serve."""
    _require_power_factor(unit, desired)
    if desired.real > unit.p_max_mw * periods:
        raise InputError(
            f"{unit.id!r} desires {desired.real:g} MW for a period, which its p_max_mw "
            f"({unit.p_max_mw:g}) cannot serve within the horizon: give MW"
        )


def believed_power(unit: Participant, power: complex, mvar_per_mw: float = 0) -> complex:
    """A reported injection, within the registration. One beyond a meter's error is refused.

    `mvar_per_mw` is the largest ratio that a flexible load has been asked to serve.
    """
    low, high = unit.range_mw
    if isinstance(unit, FlexibleLoad):
        # It registers no reactive range, so it is allowed a power factor of 0.7, or its own.
        q_high = -low * max(1, mvar_per_mw, abs(unit.desired_mvar) / (unit.desired_mw or 1))
        q_low = -q_high
    else:
        q_low, q_high = min(unit.q_min_mvar, 0), max(unit.q_max_mvar, 0)
    error = METER_ERROR * max(-low, high, -q_low, q_high)
    return complex(
        _within("p_mw", power.real, low, high, error, "give MW, negative for consumption"),
        _within("q_mvar", power.imag, q_low, q_high, error, "give MVAr"),
    )


def most_energy_mwh(unit: Participant, horizon_hours: float) -> float:
    """A battery's capacity, or the largest deficit that a horizon can serve."""
    return unit.energy_max_mwh if isinstance(unit, Storage) else unit.p_max_mw * horizon_hours


def believed_energy(unit: Participant, energy_mwh: float, horizon_hours: float) -> float:
    """A reported charge or deficit, within the registration. One far beyond it is refused."""
    if unit.initial_mwh is None:
        priced = " that bids a price" * isinstance(unit, FlexibleLoad)
        raise InputError(f"{unit.noun}{priced} has no energy_mwh")
    most = most_energy_mwh(unit, horizon_hours)
    return _within("energy_mwh", energy_mwh, 0, most, METER_ERROR * most, "give MWh")


def must_act(unit: Participant, energy_mwh: float | None) -> bool:
    """Whether its terms forbid it to stand still, given its stored energy or its deficit."""
    if isinstance(unit, FlexibleLoad):
        if unit.bid_price is not None:
            return bool(unit.idle_mva and unit.p_min_mw)
        return bool(unit.idle_mva or energy_mwh)
    if not unit.q_min_mvar <= 0 <= unit.q_max_mvar:
        return True
    if isinstance(unit, Storage):
        held = unit.initial_mwh if energy_mwh is None else energy_mwh
        return not unit.final_mwh <= held <= unit.energy_max_mwh
    low, high, *_ = unit.ranges
    return not low <= 0 <= high


def without_obligations(
    offered: Participant, usual: Participant, energy_mwh: float | None
) -> Participant:
    """Bid terms, less whatever makes the grid carry more than the usual terms do.

    What a unit cannot do, such as an outage, stands. So does a reserve that it already holds.
    """
    changes: dict[str, object] = {}
    for low, high, idle in (
        ("p_min_mw", "p_max_mw", 0),
        ("q_min_mvar", "q_max_mvar", 0),
        ("energy_min_mwh", "energy_max_mwh", energy_mwh or 0),
    ):
        if hasattr(offered, low):
            changes[low] = min(getattr(offered, low), max(getattr(usual, low), idle))
            changes[high] = max(getattr(offered, high), min(getattr(usual, high), idle))
    if isinstance(offered, Storage) and isinstance(usual, Storage) and offered != usual:
        changes["energy_final_mwh"] = min(offered.final_mwh, max(usual.final_mwh, energy_mwh or 0))
    if isinstance(offered, FlexibleLoad) and isinstance(usual, FlexibleLoad):
        changes["deadline"] = usual.deadline
        if abs(offered.idle_mva) > abs(usual.idle_mva) and offered.bid_price is None:
            changes |= {"desired_mw": usual.desired_mw, "desired_mvar": usual.desired_mvar}
    return replace(offered, **changes)  # type: ignore[arg-type]


def _require_power_factor(unit: FlexibleLoad, desired: complex) -> None:
    if not abs(desired.imag) <= MAX_MVAR_PER_MW * desired.real:
        raise InputError(
            f"{unit.id!r} desires {desired.real:g} MW and {desired.imag:g} MVAr: a flexible load "
            f"desires no less than 0 MW, and at most {MAX_MVAR_PER_MW} MVAr for each MW"
        )


def _within(name: str, value: float, low: float, high: float, error: float, mend: str) -> float:
    if not low - error <= value <= high + error:
        raise InputError(
            f"{name} ({value:g}) is outside the registered {low:g} to {high:g}: {mend}"
        )
    return min(max(value, low), high)
