"""A ledger's periods with the journal's corrections and revenue meters laid over them."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from dlmp.common.times import duration_ns, from_ns, to_ns
from dlmp.daemon.store.journal import Basis, Journal
from dlmp.daemon.store.ledger import Ledger
from dlmp.daemon.store.repricing import repriced
from dlmp.engine.revenue_meters import AccountMeters, overlay
from dlmp.estimators.readings import MeterLog
from dlmp.files.meter_file import LONGEST_MINUTES, MINUTE_NS
from dlmp.market.settlement import CORRECTION, REVENUE, Period

_PERIODS_AT_ONCE = 96


def corrected_periods(
    ledger: Ledger,
    journal: Journal,
    basis: Basis,
    new: Iterable[MeterLog] = (),
    with_shadow: bool = False,
) -> Iterator[Period]:
    """`new` are revenue meters' readings that the journal does not have yet."""
    last, period_ns = basis.corrections, duration_ns(ledger.period)
    # An interval takes its shape from all the periods that it touches. A load's shape depends on
    # the participants' at its bus, so that reach counts twice.
    reach_ns = 2 * (LONGEST_MINUTES * MINUTE_NS + period_ns)
    around = basis.start_ns - 2 * reach_ns, basis.end_ns + 2 * reach_ns
    revenue = journal.readings("meters", around, last)
    for log in new:
        overlay(revenue, log)
    sources = [
        AccountMeters(revenue, REVENUE),
        AccountMeters(journal.readings("reading", around, last), CORRECTION),
    ]
    reach_ns *= bool(revenue.rows)
    voids, step_ns = journal.in_force("void", last), max(_PERIODS_AT_ONCE * period_ns, 4 * reach_ns)
    for first_ns in range(basis.start_ns, basis.end_ns, step_ns):
        span = first_ns, min(first_ns + step_ns, basis.end_ns)
        wide = from_ns(span[0] - reach_ns), from_ns(span[1] + reach_ns)
        periods = list(ledger.periods(*wide, basis.extent, with_shadow))
        for source in sources:
            periods = source.onto_participants(periods)
        for source in sources:
            periods = source.onto_buses(periods)
        prices, stand_ins = journal.prices(span, last), ledger.stand_ins(*wide)
        for period in periods:
            if not span[0] <= (start_ns := to_ns(period.start)) < span[1]:
                continue
            if void := next((v for v in voids if v.start_ns <= start_ns < v.end_ns), None):
                note = f"void by correction {void.number}: {void.reason}"
                yield replace(period, void=True, quality="void", notes=(note,))
                continue
            _, wholesale, outcome = prices.get(start_ns, (0, None, None))
            if start_ns in stand_ins and wholesale is None:
                held = stand_ins[start_ns]
                why = "was not known" if held is None else f"of {held:g} was held"
                note = f"the wholesale price {why}, and {period.wholesale.real:g} stood in"
                period = replace(period, notes=(*period.notes, note))
            yield repriced(period, wholesale, outcome)
