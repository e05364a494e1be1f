"""A run's benefit and its participants' earnings, as the page shows them.

Where there are none, a note says why, but not where the run lies.
"""

import json
from pathlib import Path

from dlmp.common.errors import InputError
from dlmp.common.text import counted
from dlmp.common.times import iso
from dlmp.daemon.store.accounts import settle_ledger
from dlmp.daemon.store.ledger import Ledger
from dlmp.web.benefit import read_benefit
from dlmp.web.detail_shapes import BenefitView, EarningsView, Row
from dlmp.web.run import Span


def benefit_view(path: Path, span: Span, tariff: float | None = None) -> BenefitView:
    try:
        found = read_benefit(path, span, tariff)
    except InputError as error:
        return BenefitView(notes=[f"None can be given: {_why(error, path)}."])
    tables = {
        name: json.loads(getattr(found, name).to_json(orient="records"))
        for name in ("summary", "accounts", "limits")
    }
    return BenefitView(notes=list(found.notes), **tables)


def earnings_view(ledger: Ledger, span: Span) -> EarningsView:
    try:
        settled = settle_ledger(ledger, span.start, span.end, None, None)
    except InputError as error:
        return EarningsView(notes=[f"Nothing is settled: {_why(error, ledger.path)}."])
    periods = counted(settled.qualities.total(), "period")
    notes = [
        f"A draft on the meters, of {periods} from {iso(settled.start)} to {iso(settled.end)}."
    ]
    if settled.gaps:
        notes.append(f"{counted(settled.gaps, 'gap')}, the first at {settled.first_gap}.")
    rows: list[Row] = [dict(row) for row in settled.rows if row["kind"] == "participant"]
    return EarningsView(notes=notes, statements=rows)


def _why(error: InputError, path: Path) -> str:
    return str(error).replace(f"{path}: ", "")
