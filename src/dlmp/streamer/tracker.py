"""Keeps the samples of the present topology, and the model that they support."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dlmp.estimators.changes import Change, find_changes
from dlmp.estimators.gaps import complete, present
from dlmp.estimators.model import Estimate, Estimator
from dlmp.estimators.window import Window
from dlmp.streamer.config import Config
from dlmp.streamer.events import Event
from dlmp.streamer.times import SECOND_NS, from_ns

SCAN_ROWS = 120


@dataclass(frozen=True)
class Fit:
    estimate: Estimate
    window: Window


class Tracker:
    def __init__(self, config: Config, estimator: Estimator) -> None:
        self.config, self.estimator = config, estimator
        self.chunks: deque[Window] = deque()
        self.recent: Window | None = None
        self.changes: list[Change] = []

    def add(self, rows: Window) -> list[Event]:
        if not len(rows):
            return []
        self.chunks.append(rows)
        oldest = rows.time_ns[-1] - self.config.estimator.window_minutes * 60 * SECOND_NS
        while self.chunks[0].time_ns[-1] < oldest:
            self.chunks.popleft()
        recent = rows if self.recent is None else self.recent.followed_by(rows)
        self.recent = recent.rows(slice(-SCAN_ROWS, None))
        events = []
        for change in find_changes(complete(self.recent)):
            if change.confirmed:
                self.changes.append(change)
                self.recent = self.recent.since(change.time_ns)
                events.append(Event(from_ns(change.time_ns), change.kind, change.element))
        return events

    def history(self) -> Window:
        return self.chunks[0].followed_by(*list(self.chunks)[1:])

    def fit(self, faults: Mapping[str, str]) -> Fit:
        window = self.history().since(max((c.time_ns for c in self.changes), default=0))
        config = self.config
        buses = np.array([bus.device not in faults for bus in config.buses])
        lines = np.array([line.device not in faults for line in config.line], dtype=bool)
        seen = present(window).any(axis=0)
        window = complete(window.columns(buses & seen[: len(buses)], lines & seen[len(buses) :]))
        return Fit(self.estimator.fit(window), window)
