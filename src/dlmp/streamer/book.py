"""The participants' standing with the market: their terms, their energy and their reports."""

from datetime import datetime, timedelta

import numpy as np

from dlmp.estimators.arrays import Complexes, Integers
from dlmp.market.clearing import Clearing
from dlmp.market.participants import Participant
from dlmp.streamer.config import Config


class Book:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._energy_mwh: dict[str, float] = {}

    def terms(
        self, start: datetime, period: timedelta, periods: int
    ) -> tuple[tuple[Participant, ...], ...]:
        """(periods, participants), in the configuration's order."""
        return (self._config.participants,) * periods

    def energy_mwh(self, at_ns: int) -> dict[str, float]:
        """Stored energy and deficits at a clearing, where they are known."""
        return dict(self._energy_mwh)

    def reported(self, time_ns: Integers) -> Complexes:
        """(times, participants): the injection that each has reported, or NaN."""
        return np.full((len(time_ns), len(self._config.participants)), np.nan + 0j)

    def carry(self, clearing: Clearing) -> None:
        """Expect the binding setpoints to be followed."""
        dispatch = clearing.dispatch
        for name, energy in zip(dispatch.participants, dispatch.energy_mwh[0], strict=True):
            if np.isfinite(energy):
                self._energy_mwh[name] = float(energy)
