"""`dlmp replay`, given a daemon's state folder."""

from collections import Counter
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pandas as pd
import typer
from rich.console import Console
from rich.progress import track

from dlmp.common.errors import InputError
from dlmp.common.times import iso, option_time, to_ns
from dlmp.config import load_config
from dlmp.daemon.replay.comparison import Comparison
from dlmp.daemon.replay.run import StateReplay
from dlmp.daemon.replay.what_if import WhatIf
from dlmp.daemon.store.inputs_file import writing_inputs
from dlmp.daemon.store.ledger import Ledger
from dlmp.files.results import ClearingFiles, write_table
from dlmp.files.run_record import RunRecord
from dlmp.web.run import chosen_span

COMPARED = ("compared_prices.csv", "compared_dispatch.csv")
Span = tuple[datetime | None, datetime | None]


def span_of(start: str | None, end: str | None, day: str | None) -> Span:
    if day is None:
        span = chosen_span(start, end, prefix="--")
        return span.start, span.end
    if start or end:
        raise InputError("--day is a span by itself: leave out --start and --end")
    back = {"today": 0, "yesterday": 1}.get(day)
    if back is not None:
        day = (datetime.now(UTC) - timedelta(days=back)).date().isoformat()
    first = option_time("--day", day)
    return first, first and first + timedelta(days=1)


def what_if_of(config: Path | None, model: str | None, policy: str | None) -> WhatIf | None:
    given = config or model or policy
    return WhatIf(load_config(config) if config else None, model, policy) if given else None


def replay_state(state: Path, out: Path, span: Span, what_if: WhatIf | None) -> None:
    """Ends with status 1 if it is no what-if, and is not what was published."""
    with Ledger(state) as ledger:
        if out.resolve() == ledger.path.parent.resolve():
            raise InputError(f"{out}: this is the state folder: choose another --out")
        run, record, compared = StateReplay(ledger, *span, what_if), RunRecord(), []
        count = sum(step.start_ns >= to_ns(run.span[0]) for step in run.plan.steps)
        console, qualities = Console(stderr=True), Counter[str]()
        bar = {"console": console, "transient": True, "disable": not console.is_terminal}
        with writing_inputs(out) as kept, ClearingFiles(out, record) as files:
            for each in track(run.results(), "Clearing", count, **bar):  # type: ignore[arg-type]
                clearing, config = each.result.clearing, each.pipeline.config
                files.write(clearing)
                # The meters saw the dispatch that was sent, and say nothing of any other.
                kept.add(replace(each.result, metered={}) if what_if else each.result, config)
                record.include(RunRecord.of(config, each.pipeline.nodes))
                record.add_faults(clearing.cleared_at, each.result.faults)
                record.shadow += [clearing.cleared_at] * config.market.shadow
                qualities[clearing.quality()] += 1
                compared.append(each.comparison)
            record.add_events(ledger.events(run.span[0] - ledger.period, end=run.span[1]))
            record.what_if = (list(run.tried) or ["nothing differs"]) if what_if else []
            for name, part in zip(COMPARED, ("prices", "dispatch"), strict=True):
                tables = [getattr(each, part) for each in compared]
                write_table(out / name, pd.concat([t for t in tables if len(t)] or tables[:1]))
        first, last = run.span[0], run.span[1] - ledger.period
    tally = ", ".join(f"{count:,} {name}" for name, count in qualities.most_common())
    typer.echo(f"Replayed {iso(first)} to {iso(last)}. Binding periods: {tally}.")
    if run.plan.left_out:
        typer.echo(f"The folder lacks what {run.plan.left_out:,} earlier clearings would need.")
    for title, lines in (("What-if", record.what_if), ("Notes", list(run.notes))):
        if lines:
            more = [f"and {len(lines) - 20:,} more"] * (len(lines) > 20)
            typer.echo("\n  ".join([f"{title}:", *lines[:20], *more]))
    wrong = _tell(compared, bool(what_if))
    typer.echo(
        f"Wrote {out}: prices.csv, dispatch.csv, limits.csv, run.json, {' and '.join(COMPARED)}."
    )
    if wrong:
        raise typer.Exit(1)


def _tell(compared: list[Comparison], what_if: bool) -> bool:
    """Whether a replay has failed to give what was published."""
    differing = [
        (each.prices["period_start"].iloc[0], how) for each in compared if (how := each.how)
    ]
    typer.echo(
        f"As published: {len(compared) - len(differing):,} of {len(compared):,} clearings. "
        f"Largest difference: {max(each.price_difference for each in compared):.2g} in a price, "
        f"{max(each.setpoint_difference for each in compared):.2g} in a setpoint."
    )
    if what_if:
        moves = pd.concat([each.prices["difference_price_p"] for each in compared])
        typer.echo(
            f"Active prices move by {moves.mean():+.4f} per MWh on average, "
            f"from {moves.min():+.4f} to {moves.max():+.4f}."
        )
    elif differing:
        typer.echo(
            f"Fault: the first that is not is of {iso(differing[0][0])}: {differing[0][1]}. "
            "Each is flagged in prices.csv. Replay with the version of dlmp, and of any plug-in, "
            "that the daemon ran."
        )
    return bool(differing) and not what_if
