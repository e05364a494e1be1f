"""One HTML file for any runs."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from dlmp.common.errors import InputError
from dlmp.common.text_files import write_whole
from dlmp.daemon.store.ledger import Ledger
from dlmp.daemon.store.schema import FILE
from dlmp.web.details import folder_details, stored_details
from dlmp.web.document import report_page
from dlmp.web.folder import read_files
from dlmp.web.money import benefit_view, earnings_view
from dlmp.web.run import Run, Span
from dlmp.web.shapes import MarketView, RunView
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
    if len(runs) > 1 and not any(shown.comparison for shown in view.runs):
        *between, last = (path for path in runs if path != base)
        raise InputError(
            f"{last}: it shares no bus and period with {' and '.join(map(str, [base, *between]))}"
            ": give runs of one market and time, both by phase or neither, choose that time with "
            "--start and --end, or report on each alone"
        )
    views = [
        _completed(path, span, shown, benefit, tariff)
        for path, shown in zip(runs, view.runs, strict=True)
    ]
    view = view.model_copy(update={"runs": views})
    with write_whole(out) as file:
        file.write(report_page(view))
    return view


def _completed(
    path: Path, span: Span, run: RunView, benefit: bool, tariff: float | None
) -> RunView:
    """With all that the daemon's page would ask for, over the periods that are shown."""
    span, starts = replace(span, start=run.periods[0].start), [p.start for p in run.periods]
    *before, last = [period.start for period in run.periods if period.binding] or starts[:1]
    wanted = [(last, start) for start in starts if start >= last] + [(t, t) for t in before[::-1]]
    more: dict[str, object] = {}
    if _is_stored(path):
        with Ledger(path) as ledger:
            more["details"] = stored_details(ledger, wanted)
            more["earnings"] = earnings_view(ledger, span)
    elif path.is_dir() or path.name == "prices.csv":
        more["details"] = folder_details(path if path.is_dir() else path.parent, wanted)
    # A bare table of prices is no market's run.
    if benefit and run.model:
        more["benefit"] = benefit_view(path, span, tariff)
    return run.model_copy(update=more)


def _is_stored(path: Path) -> bool:
    return (path / FILE).is_file() or path.suffix == Path(FILE).suffix


def read_run(path: Path, span: Span) -> Run:
    """The run in a folder of results, a table of prices, or a daemon's state."""
    stored = _is_stored(path)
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
