"""A run from a daemon's store."""

from collections.abc import Sequence
from datetime import datetime

import pandas as pd

from dlmp.config import Config
from dlmp.daemon.store.ledger import Ledger
from dlmp.daemon.store.shadow import with_unsent
from dlmp.files.run_record import DeviceFault, RunRecord
from dlmp.grid.nodes import Node
from dlmp.web.run import Run, Span, binds, shown


def read_store(
    ledger: Ledger, span: Span, config: Config | None = None, nodes: Sequence[Node] = ()
) -> Run:
    """The stored run, with no prices if the span has none. The daemon may be writing."""
    summary = ledger.table("clearings", span.start, span.end)
    detailed = ledger.detailed()
    if config is None and detailed:
        before = [at for at in detailed if not span.end or at < span.end]
        config = ledger.config((before or detailed[:1])[-1])
    market = ledger.meta("market") or ""
    record = RunRecord.of(config, nodes) if config else RunRecord(market=market)
    record.add_events(ledger.events(end=span.end))
    if summary.empty:
        return Run(record=record)

    # Only a network file lists its nodes, so without one they are counted in the last period.
    newest = summary["period_start"].iloc[-1].to_pydatetime()
    count = len(record.buses) or len(ledger.table("prices", newest, newest + ledger.period))
    kept = summary.tail(span.most(count))
    first, last = (kept["period_start"].iloc[k].to_pydatetime() for k in (0, -1))

    def table(name: str) -> pd.DataFrame:
        # Up to the last clearing that was seen, though another may have been committed since.
        rows = ledger.table(name, first, last + ledger.period)
        return rows.assign(cleared_at=rows["period_start"])

    prices = [table("prices").merge(kept[["period_start", "quality", "reason"]])]
    dispatch = [with_unsent(table("setpoints")).drop(columns="bus").dropna(subset="p_mw")]
    record.shadow = ledger.shadow(first, last + ledger.period)
    times: list[datetime] = [at for at in detailed if first <= at <= last]
    limits = []
    for at in times:
        clearing = ledger.clearing(at)
        limits.append(shown([clearing.limit_table()], last))
        if at == last:
            for tables, whole in (
                (prices, clearing.price_table()),
                (dispatch, clearing.dispatch_table()),
            ):
                tables.append(whole[~binds(whole)])
    faults = table("faults")[["cleared_at", "device", "reason"]]
    record.faults = [DeviceFault.model_validate(row) for row in faults.to_dict("records")]
    return Run(
        record=record,
        prices=shown(prices, last),
        dispatch=shown(dispatch, last),
        limits=shown(limits, last),
        cut=len(kept) < len(summary),
    )
