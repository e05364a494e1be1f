"""The record of a market's configurations, and of every attempt to change it. Kept for ever."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal, TypeAlias

from dlmp.common.events import Event
from dlmp.common.text import first_few
from dlmp.common.times import from_ns, iso, to_ns
from dlmp.config import Config
from dlmp.daemon.store.tables import Tables

Outcome: TypeAlias = Literal["accepted", "applied", "unchanged", "refused", "superseded"]

_TABLE = """CREATE TABLE IF NOT EXISTS changes (
    number INTEGER PRIMARY KEY, time_ns INTEGER NOT NULL, outcome TEXT NOT NULL,
    asked_by TEXT NOT NULL,  -- 'start', 'signal', 'call', or the token of a `dlmp reload`.
    start_ns INTEGER,  -- The first period under it, where that is known.
    lines TEXT NOT NULL,  -- A JSON list: what changed, or why it was refused.
    config TEXT, files TEXT  -- If applied: JSON, with the digests of the files that it names.
)"""


@dataclass(frozen=True, kw_only=True)
class Change:
    time: datetime
    outcome: Outcome
    asked_by: str
    start: datetime | None = None
    lines: tuple[str, ...] = ()

    @property
    def heading(self) -> str:
        start = f"the period that starts at {iso(self.start)}" if self.start else "the next period"
        return {
            "accepted": f"The new configuration is accepted, and holds from {start}",
            "applied": f"The configuration holds from {start}",
            "unchanged": "The configuration is the one that is running, so nothing changes",
            "refused": "The new configuration is refused, and the market runs as it was",
            "superseded": "The change that was waiting is dropped, for a later configuration",
        }[self.outcome]

    def event(self, at: datetime) -> Event:
        kind = "config_changed" if self.outcome == "applied" else f"config_{self.outcome}"
        return Event(at, kind, f"{self.heading}. {first_few(self.lines, 20)}".strip())


@dataclass(frozen=True, eq=False)
class Setup:
    """A configuration, with its paths absolute, and the digest of each file that it names."""

    config: Config
    files: Mapping[str, str] = field(default_factory=dict)
    """By key, such as `substation.price_file`."""
    copies: Mapping[str, bytes] = field(default_factory=dict)
    """By digest: compressed, for the store to keep."""
    ends_line: Mapping[str, bool] = field(default_factory=dict)
    """By key, for a table in plain text: whether its last line is ended."""


class ChangeLog(Tables):
    def create(self) -> None:
        self._run(_TABLE)
        self._never_change("changes")

    def add(self, change: Change, setup: Setup | None = None) -> None:
        self._run(
            "INSERT INTO changes VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)",
            to_ns(change.time),
            change.outcome,
            change.asked_by,
            change.start and to_ns(change.start),
            json.dumps(change.lines),
            setup and setup.config.model_dump_json(),
            setup and json.dumps(setup.files),
        )

    def all(self) -> list[Change]:
        """Oldest first."""
        return [
            Change(
                time=from_ns(time_ns),
                outcome=outcome,
                asked_by=asked_by,
                start=start_ns and from_ns(start_ns),
                lines=tuple(json.loads(lines)),
            )
            for time_ns, outcome, asked_by, start_ns, lines in self._select(
                "changes", "time_ns, outcome, asked_by, start_ns, lines", "ORDER BY number"
            )
        ]

    def is_waiting(self) -> bool:
        """Whether a change was accepted, and has not yet taken effect."""
        rest = "WHERE outcome NOT IN ('refused', 'unchanged') ORDER BY number DESC LIMIT 1"
        return self._select("changes", "outcome", rest) == [("accepted",)]

    def in_force(self) -> int:
        """The number of the last that was applied, or zero."""
        last = self._select("changes", "number", "WHERE config NOT NULL ORDER BY 1 DESC LIMIT 1")
        return int(last[0][0]) if last else 0

    def setup(self, number: int) -> Setup | None:
        """None also if this version cannot read it."""
        for config, files in self._select("changes", "config, files", "WHERE number = ?", number):
            try:
                return Setup(Config.model_validate_json(config), json.loads(files))
            except ValueError:
                break
        return None
