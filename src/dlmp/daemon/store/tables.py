"""Tables beside the ledger's own, which a daemon adds when it opens the store."""

from typing import Any

from dlmp.daemon.store.ledger import Ledger


class Tables:
    """A reader also takes a ledger that lacks them. Writes go inside the store's transaction."""

    def __init__(self, ledger: Ledger) -> None:
        self._database, self._rows, self._value = ledger._database, ledger._rows, ledger._value

    def _select(self, table: str, columns: str, rest: str = "", *values: object) -> list[Any]:
        if not self._rows("SELECT 1 FROM sqlite_master WHERE name = ?", table):
            return []
        return self._rows(f"SELECT {columns} FROM {table} {rest}", *values)

    def _run(self, statement: str, *values: object) -> None:
        self._database.execute(statement, values)

    def _never_change(self, table: str) -> None:
        for verb in ("update", "delete"):
            self._run(
                f"CREATE TRIGGER IF NOT EXISTS no_{verb}_{table} BEFORE {verb} ON {table} "
                "BEGIN SELECT RAISE(ABORT, 'the ledger is never changed'); END"
            )
