"""What each driving pattern asks of one vehicle's charging, from a given moment on."""

import math
from dataclasses import dataclass
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from dlmp.common.arrays import Reals
from dlmp.market.ev.settings import Driving, Vehicle

_HOUR = timedelta(hours=1)
_SHORTEST_LATER_STEP = timedelta(minutes=5)
_INSTANT = 1e-9


@dataclass(frozen=True, eq=False, kw_only=True)
class Needs:
    """Arrays are (patterns, steps), in kWh from the feeder.

    The steps are the horizon's periods, and then go on to the end of the last trip planned for.
    """

    periods: int
    probability: Reals
    cap: Reals
    """The most that can be taken in each step."""
    low: Reals
    """The least that must have been taken by each step's end."""
    high: Reals
    """The most."""
    driven: Reals
    """(periods,): what driving is expected to have taken from the battery."""


def needs_of(
    vehicle: Vehicle,
    driving: Driving,
    zone: str,
    start: datetime,
    period: timedelta,
    charge_max_kw: Reals,
    energy_kwh: float,
) -> Needs:
    """`charge_max_kw` is for each period. `energy_kwh` is the mean over the patterns.

    The days planned for are the one under way, all that start within the horizon, and always
    the one with the next departure. In a day under way, each pattern has driven its own part.
    """
    periods, hours = len(charge_max_kw), period / _HOUR
    leave, back = _days(driving, ZoneInfo(zone), start, periods * period)
    km = np.array([pattern.km for pattern in driving.patterns])
    probability = np.array([pattern.probability for pattern in driving.patterns])
    goes = back > leave
    first = np.where(goes, leave, np.inf).min(axis=1)
    last, over = (np.where(goes, time, -np.inf).max(axis=1) for time in (leave, back))
    ahead = np.arange(len(leave)) <= np.argmax(last > _INSTANT)
    planned = (over > _INSTANT) & (ahead | (first < periods * hours - _INSTANT))

    step = hours * math.ceil(_SHORTEST_LATER_STEP / period)
    later = math.ceil(max(over[planned].max(initial=0) - periods * hours - _INSTANT, 0) / step)
    lengths = np.repeat([hours, step], [periods, later])
    edges = np.append(0, np.cumsum(lengths))

    used, home = np.zeros((len(km), len(edges))), np.ones((len(km), len(lengths)), dtype=bool)
    for day in range(len(leave)):
        gone = np.clip(edges - leave[day, :, None], 0, (back - leave)[day, :, None])
        home &= np.diff(gone) < _INSTANT
        if planned[day]:
            used += gone / np.maximum(back - leave, _INSTANT)[day, :, None]
    used *= km[:, None] * vehicle.kwh_per_km
    expected = probability @ used / probability.sum()
    left = energy_kwh + expected[0] - used[:, 1:]
    drives = used[:, 1:] > used[:, :1] + _INSTANT
    low, high = (
        np.maximum(share * vehicle.battery_kwh - left, 0) / vehicle.charge_efficiency
        for share in (vehicle.soc_min, vehicle.soc_max)
    )
    return Needs(
        periods=periods,
        probability=probability,
        cap=home * lengths * np.append(charge_max_kw, np.full(later, vehicle.charge_max_kw)),
        low=low * drives,
        high=high,
        driven=expected[1 : periods + 1] - expected[0],
    )


def _days(
    driving: Driving, zone: ZoneInfo, start: datetime, horizon: timedelta
) -> tuple[Reals, Reals]:
    """(days, patterns): hours from `start` to each departure and return, by the local clock."""
    midnight = start.astimezone(zone).replace(hour=0, minute=0, second=0, microsecond=0)
    clock = np.array([(p.leave_hour, p.return_hour) for p in driving.patterns]).T
    distinct, places = np.unique(clock, return_inverse=True)
    seconds = np.array(
        [
            [(midnight + timedelta(days=day, hours=hour)).timestamp() for hour in distinct]
            for day in range(-2, horizon.days + 4)
        ]
    )
    hours = ((seconds - start.timestamp()) / 3600)[:, places.reshape(clock.shape)]
    # A short trip may fall in the hour that the clocks skip.
    shortest = np.minimum(clock[1] - clock[0], 1 / 60)
    return hours[:, 0], np.maximum(hours[:, 1], hours[:, 0] + shortest)
