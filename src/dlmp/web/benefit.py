"""The benefit of a run, whatever it is kept in."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import datetime
from os import PathLike
from pathlib import Path

from dlmp.common.errors import InputError
from dlmp.common.times import iso
from dlmp.config import load_config
from dlmp.daemon.store.inputs_file import cleared, reading_inputs
from dlmp.daemon.store.ledger import Ledger
from dlmp.daemon.store.schema import FILE
from dlmp.engine.assessment import Assessment
from dlmp.engine.evidence import Cleared, of_run, of_study
from dlmp.engine.replay import Replay
from dlmp.files.location import located
from dlmp.files.results import INPUTS
from dlmp.market.benefit.periods import Evidence
from dlmp.market.benefit.report import Benefit, LeftOut, benefit_of
from dlmp.simulators.files import CONFIG_FILE, RECORDING_FILE
from dlmp.web.run import Span


def benefit(
    run: str | PathLike[str],
    *,
    tariff: float | None = None,
    good_only: bool = False,
    start: datetime | None = None,
    end: datetime | None = None,
) -> Benefit:
    """Compare a run with a flat price: the wholesale price at every bus, or else a fixed `tariff`.

    `summary`, `accounts`, `limits` and `periods` of the result are pandas tables.
    """
    if any(time and time.utcoffset() is None for time in (start, end)):
        raise InputError("start or end has no zone: give it one")
    return read_benefit(Path(run), Span(start, end), tariff, good_only)


def read_benefit(
    path: Path, span: Span, tariff: float | None = None, good_only: bool = False
) -> Benefit:
    """Of a folder of results, a daemon's state, or a simulation, which is replayed for it."""
    if tariff is not None and not math.isfinite(tariff):
        raise InputError(f"the tariff is {tariff}: give a price per MWh")

    def summed(periods: Iterable[Evidence | LeftOut]) -> Benefit:
        with located(path):
            return benefit_of((each for each in periods if span.has(_start(each))), tariff)

    folder = path.parent if path.name == "prices.csv" else path
    stored = (path / FILE).is_file() or path.suffix == Path(FILE).suffix
    if stored and (path / INPUTS).exists():
        raise InputError(f"{path}: holds both prices.csv and {FILE}: name one of the two files")
    if stored:
        with Ledger(path) as ledger:
            times = _needed(ledger.detailed(), span)
            found = summed(of_run(_stored(ledger, times), good_only))
            if old := len(ledger.table("clearings", span.start, times[0])):
                note = (
                    f"{old:,} periods before {iso(times[0])} are no longer kept with their inputs."
                )
                found = replace(found, notes=(*found.notes, note))
            return found
    if (folder / INPUTS).is_file():
        with reading_inputs(folder) as inputs:
            if study := inputs.study():
                return summed(of_study(study, good_only))
            return summed(of_run(map(inputs.at, _needed(inputs.times, span)), good_only))
    if (path / CONFIG_FILE).is_file() and (path / RECORDING_FILE).is_file():
        run = Replay(load_config(path / CONFIG_FILE), [path / RECORDING_FILE])
        return summed(of_run(map(cleared, run.results()), good_only))
    raise InputError(
        f"{path}: holds no {INPUTS} and no {FILE}: give the --out of this version's `dlmp replay`, "
        "`dlmp simulate` or `dlmp clear` of one network, or the --state of `dlmp run`"
    )


def _start(period: Evidence | LeftOut) -> datetime:
    return period.case.start if isinstance(period, Evidence) else period.start


def _needed(times: Sequence[datetime], span: Span) -> list[datetime]:
    """The span's clearings, and the one that ends its last period."""
    after = [time for time in times if span.end and time >= span.end]
    return [*filter(span.has, times), *after[:1]]


def _stored(ledger: Ledger, times: Sequence[datetime]) -> Iterator[Cleared]:
    before: Cleared | None = None
    for at in times:
        clearing = ledger.clearing(at)
        try:
            inputs = ledger.inputs(at)
        except InputError:
            if before is None:
                continue
            own = Cleared(replace(before.case, start=at), Assessment(model=None), clearing)
        else:
            own = Cleared(inputs.case, inputs.assessment, clearing)
        for ended in ledger.periods(at - ledger.period, at) if before else ():
            spoilt = "a bus was de-energised" * bool(ended.dead)
            if before and abs(ended.wholesale - before.case.price[0]) > 1e-6:
                spoilt = "its wholesale price was corrected after it cleared"
            readings = {
                each.participant: each.metered
                for each in ended.positions
                if each.metered is not None and each.scheduled is not None
            }
            own = replace(own, metered=ended.injection, readings=readings, spoilt=spoilt)
        yield (before := own)
