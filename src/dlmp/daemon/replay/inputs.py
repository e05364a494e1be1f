"""A replay's inputs as they stood at each clearing: the files, and what came over MQTT."""

from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from dlmp.common.errors import InputError
from dlmp.common.events import Event
from dlmp.config import Config
from dlmp.daemon.recovery import restore_inputs
from dlmp.daemon.reregistration import Reregistration
from dlmp.daemon.setups import NETWORK, calls_others, file_digest, named_files
from dlmp.daemon.store.changes import Setup
from dlmp.daemon.store.history import INPUTS, History, Step
from dlmp.daemon.store.ledger import Ledger
from dlmp.daemon.store.store import Store
from dlmp.engine.pipeline import Pipeline
from dlmp.grid.participants import Participant


def with_recorded_files(config: Config, setup: Setup, history: History, scratch: Path) -> Config:
    """Where it names a file that the daemon read, it gets that file as it then was."""
    recorded = named_files(setup.config)
    for key, path in named_files(config).items():
        if key not in setup.files or path.resolve() != recorded[key].resolve():
            continue
        # What a script builds is checked once it has run.
        if (key == NETWORK and calls_others(path)) or file_digest(path) == setup.files[key]:
            continue
        table, name = key.split(".")
        if (content := history.file(setup.files[key])) is None:
            raise InputError(
                f"[{table}] {name}: {path} has changed or gone since, and the folder has no copy "
                "of it: put it back as it was"
            )
        (copy := scratch / setup.files[key] / path.name).parent.mkdir(exist_ok=True)
        copy.write_bytes(content)
        config = config.model_copy(
            update={table: getattr(config, table).model_copy(update={name: copy})}
        )
    return config


class Arrivals:
    """Gives one pipeline its messages, clearing by clearing, by the path that a start takes.

    So under another configuration they are amended or dropped just as they would have been.
    """

    def __init__(
        self, ledger: Ledger, scratch: Store, pipeline: Pipeline, units: Iterable[Participant]
    ) -> None:
        """`units` are those that the senders were registered as."""
        self._ledger, self._scratch, self._pipeline = ledger, scratch, pipeline
        self._units = {unit.id: unit for unit in units}
        self._bids: list[tuple[int | None, list[Any]]] = []
        self._arrived = 0
        self.scheduled: set[str] = set()
        """The names in the operator's rows so far."""

    def deliver(self, step: Step, energy: bool = True) -> list[Event]:
        """Gives what could not stand. Without `energy`, reports of stored energy are left out."""
        rows: dict[str, list[list[Any]]] = {table: [] for table in INPUTS}
        for table, until_ns, values in History(self._ledger).arrivals(self._arrived, step):
            if table == "bids":
                self._bids.append((until_ns, values))
            else:
                rows[table].append(values)
        self._arrived, store, book = step.arrived, self._scratch, self._pipeline.book
        self._bids = [(ns, row) for ns, row in self._bids if ns is None or ns >= step.start_ns]
        rows["bids"] = [row for _, row in self._bids]
        self.scheduled |= {row[1] for row in rows["schedule"]}
        if not energy:
            rows["reports"] = [row[:4] + [None] * len(row[4:]) for row in rows["reports"]]
        names = {(row[1], row[2]) for row in rows["bids"]}
        rows["requests"] = [[*n, 0, *own] for n in names if (own := self._ledger.request(*n))]
        book.bids = dict.fromkeys(book.bids, ())
        with store.transaction():
            for table, own_rows in rows.items():
                store.fill(table, own_rows)
            store.set_state("participants", self._units)
            setup = Setup(self._pipeline.config)
            standing = Reregistration(store, self._pipeline, datetime.now(UTC), setup)
            restore_inputs(store, self._pipeline, standing)
        return standing.events
