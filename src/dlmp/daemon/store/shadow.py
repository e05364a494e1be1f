"""Shadow periods in the ledger. Their setpoints stand as not given, so none can be billed."""

import json
import math

import pandas as pd

from dlmp.daemon.store.tables import Tables

_COLUMNS = ("p_mw", "q_mvar", "energy_mwh")


class ShadowLog(Tables):
    def create(self) -> None:
        self._run("CREATE TABLE IF NOT EXISTS shadow (start_ns INTEGER PRIMARY KEY)")
        self._never_change("shadow")

    def add(self, start_ns: int) -> None:
        self._run("INSERT INTO shadow VALUES (?)", start_ns)


def unsent(p_mw: float, q_mvar: float, energy_mwh: float, extra: str | None) -> tuple[object, ...]:
    """A setpoint's columns, with what would have been sent among the extra ones."""
    values = zip(_COLUMNS, (p_mw, q_mvar, energy_mwh), strict=True)
    own = {f"shadow_{name}": value for name, value in values if math.isfinite(value)}
    return None, None, None, json.dumps(json.loads(extra or "{}") | own, separators=(",", ":"))


def with_unsent(setpoints: pd.DataFrame) -> pd.DataFrame:
    """The ledger's table, with the setpoints of shadow periods in the usual columns."""
    table = setpoints.copy()
    for name in _COLUMNS:
        if f"shadow_{name}" in table:
            table[name] = table[name].astype(float).fillna(table.pop(f"shadow_{name}"))
    return table
