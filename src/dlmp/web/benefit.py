"""The benefit of a run, whatever it is kept in."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import datetime
from os import PathLike
from pathlib import Path

from dlmp.common.errors import InputError
from dlmp.common.times import iso, to_ns
from dlmp.config import load_config
from dlmp.config.root import configured_policy
from dlmp.daemon.store.corrected import corrected_periods
from dlmp.daemon.store.inputs_file import cleared, reading_inputs
from dlmp.daemon.store.journal import Basis, open_journal
from dlmp.daemon.store.ledger import Ledger
from dlmp.daemon.store.schema import FILE
from dlmp.engine.assessment import Assessment
from dlmp.engine.evidence import DEAD, UNSENT, Cleared, of_run, of_study
from dlmp.engine.replay import Replay
from dlmp.files.location import located
from dlmp.files.results import INPUTS
from dlmp.market.benefit.periods import Evidence
from dlmp.market.benefit.report import Benefit, LeftOut, benefit_of
from dlmp.market.settlement import Period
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
        policy = configured_policy(run.pipeline.config)
        return summed(
            of_run(
                (cleared(result, run.pipeline.config, policy) for result in run.results()),
                good_only,
            )
        )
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
    """With every correction and revenue meter's reading that the journal has."""
    if not times:
        return
    shadow = set(ledger.shadow(times[0]))
    before: Cleared | None = None
    with open_journal(ledger) as journal:
        basis = Basis(
            to_ns(times[0]), to_ns(times[-1]), 0, len(journal.corrections), ledger.extent()
        )
        periods = corrected_periods(ledger, journal, basis, with_shadow=True)
        ended = next(periods, None)
        for at in times:
            clearing = ledger.clearing(at)
            try:
                inputs = ledger.inputs(at)
            except InputError:
                if before is None:
                    continue
                own = Cleared(replace(before.case, start=at), Assessment(model=None), clearing)
            else:
                policy = configured_policy(inputs.config)
                own = Cleared(
                    inputs.case, inputs.assessment, clearing, policy=policy, shadow=at in shadow
                )
            while ended and ended.start < at - ledger.period:
                ended = next(periods, None)
            if before and ended and ended.start == before.case.start:
                own = _ending(own, ended, before)
            yield (before := own)


def _ending(own: Cleared, ended: Period, before: Cleared) -> Cleared:
    """The clearing, with what is known of the period before it."""
    stood = [each.stood for each in ended.positions if each.scheduled is not None]
    corrected = abs(ended.wholesale - before.case.price[0]) > 1e-6
    faults = {
        "it is void": ended.void,
        "its wholesale price was corrected after it cleared": corrected,
        DEAD: ended.dead,
        UNSENT: ended.positions and not before.shadow and min(stood, default=0) < 1,
    }
    readings = {e.participant: e.metered for e in ended.positions if e.metered is not None}
    spoilt = next((why for why, holds in faults.items() if holds), "")
    return replace(own, metered=ended.injection, readings=readings, spoilt=spoilt)
