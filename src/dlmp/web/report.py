"""One HTML file for any runs."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from dlmp.common.errors import InputError
from dlmp.common.text_files import write_whole
from dlmp.daemon.store.ledger import Ledger
from dlmp.daemon.store.schema import FILE
from dlmp.web.benefit import read_benefit
from dlmp.web.document import report_page
from dlmp.web.folder import read_files
from dlmp.web.run import Run, Span
from dlmp.web.shapes import BenefitView, MarketView, RunView
from dlmp.web.stored import read_store
from dlmp.web.view import market_view

_MOST_RUNS = 8


def write_report(
    paths: Sequence[Path],
    reference: Path | None,
    span: Span,
    out: Path,
    benefit: bool = False,
    tariff: float | None = None,
) -> MarketView:
    """Write the runs' report. With no `reference`, the others are compared with the first."""
    if out.suffix.lower() not in (".html", ".htm") or out.is_dir():
        raise InputError(f"{out}: a report is one HTML file: give a name such as report.html")
    given = {path.resolve(): path for path in [*paths, *([reference] if reference else [])]}
    if len(given) > _MOST_RUNS:
        raise InputError(f"{len(given)} runs cannot be told apart: give up to {_MOST_RUNS}")
    runs = {path: read_run(path, span) for path in given.values()}
    names, base = _names(runs), given[(reference or paths[0]).resolve()]
    for path, run in runs.items():
        lengths = run.record.period_minutes, runs[base].record.period_minutes
        if all(lengths) and lengths[0] != lengths[1]:
            raise InputError(
                f"{path}: its periods are of {lengths[0]:g} minutes, and those of {base} of "
                f"{lengths[1]:g}: report on each alone"
            )
    named = {names[path]: run for path, run in runs.items()}
    view = market_view(named, names[base] if len(runs) > 1 else None)
    for path, shown in zip(runs, view.runs, strict=True):
        if path != base and shown.comparison is None:
            raise InputError(
                f"{path}: it shares no bus and period with {base}: give runs of one market and "
                "time, both by phase or neither, choose that time with --start and --end, or "
                "report on each alone"
            )
    if benefit:
        views = [
            shown.model_copy(update={"benefit": _benefit(path, span, shown, tariff)})
            for path, shown in zip(runs, view.runs, strict=True)
        ]
        view = view.model_copy(update={"runs": views})
    with write_whole(out) as file:
        file.write(report_page(view))
    return view


def _benefit(path: Path, span: Span, run: RunView, tariff: float | None) -> BenefitView | None:
    """Over the periods that are shown. A run that has none says why, but not where it lies."""
    if not run.model:
        # A bare table of prices is no market's run.
        return None
    try:
        found = read_benefit(path, replace(span, start=run.periods[0].start), tariff)
    except InputError as error:
        return BenefitView(notes=[f"None can be given: {str(error).replace(f'{path}: ', '')}."])
    tables = {
        name: json.loads(getattr(found, name).to_json(orient="records"))
        for name in ("summary", "accounts", "limits")
    }
    return BenefitView(notes=list(found.notes), **tables)


def read_run(path: Path, span: Span) -> Run:
    """The run in a folder of results, a table of prices, or a daemon's state."""
    stored = (path / FILE).is_file() or path.suffix == Path(FILE).suffix
    if path.is_dir() and stored == (path / "prices.csv").exists():
        raise InputError(
            f"{path}: holds both prices.csv and {FILE}: name one of the two files"
            if stored
            else f"{path}: holds no prices.csv and no {FILE}: give the --out of `dlmp replay` "
            "or `dlmp clear`, or the --state of `dlmp run`"
        )
    if not stored:
        run = read_files(path, span)
        events = [event for event in run.record.events if not span.end or event.time < span.end]
        return replace(run, record=run.record.model_copy(update={"events": events}))
    with Ledger(path) as ledger:
        run = read_store(ledger, span)
    if run.prices.empty:
        mend = "widen --start and --end" if span.start or span.end else "wait for a clearing"
        raise InputError(f"{ledger.path}: no period was cleared: {mend}")
    return run


def _names(runs: dict[Path, Run]) -> dict[Path, str]:
    """The shortest kind of name that tells all runs apart."""
    short = {p: p.stem if p.is_file() and p.stem != "prices" else _folder(p) for p in runs}
    for names in (
        {path: run.record.model or short[path] for path, run in runs.items()},
        {
            path: f"{run.record.model}, {run.record.policy}" if run.record.model else short[path]
            for path, run in runs.items()
        },
        short,
    ):
        if len(set(names.values())) == len(runs):
            return names
    return {path: str(path) for path in runs}


def _folder(path: Path) -> str:
    return (path.resolve().parent if path.is_file() else path.resolve()).name
