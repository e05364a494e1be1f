"""The steps that replay a span, or else what is missing and what can still be done."""

from dataclasses import dataclass
from datetime import datetime

from dlmp.common.errors import InputError
from dlmp.common.times import from_ns, iso, to_ns
from dlmp.daemon.store.history import Step
from dlmp.daemon.store.ledger import Ledger


@dataclass(frozen=True)
class Plan:
    steps: list[Step]
    """From one with a state, which may lie before the span."""
    start_ns: int
    left_out: int
    """With no start given, how many earlier clearings cannot be replayed."""


def plan(ledger: Ledger, kept: list[Step], start: datetime | None, end: datetime | None) -> Plan:
    wanted = [to_ns(at) for at in ledger.table("clearings", start, end)["period_start"]]
    if not wanted:
        last = ledger.last()
        mend = f"the last is of {iso(last)}" if last else "wait for the first"
        raise InputError(f"{ledger.path}: there is no clearing in that span: {mend}")
    whole_ns = kept[0].from_ns if kept else 0
    openings = [s for s in kept if s.has_state and (s.first_ns or whole_ns) >= whole_ns]
    first_ns = openings[0].start_ns if openings else None
    lost = [ns for ns in wanted if first_ns is None or ns < first_ns]
    if lost and (start or len(lost) == len(wanted)):
        raise _missing(ledger, kept, lost, first_ns)
    start_ns = wanted[len(lost)]
    opening_ns = max(step.start_ns for step in openings if step.start_ns <= start_ns)
    steps = [step for step in kept if opening_ns <= step.start_ns <= wanted[-1]]
    if holes := sorted(set(wanted[len(lost) :]) - {step.start_ns for step in steps}):
        raise _missing(ledger, kept, holes, None)
    return Plan(steps, start_ns, len(lost))


def _missing(ledger: Ledger, kept: list[Step], lost: list[int], first_ns: int | None) -> InputError:
    own = {step.start_ns for step in kept}
    if own.issuperset(lost) and not any(step.has_state for step in kept):
        why = "the pipeline's state before them could not be stored, as a plug-in's model cannot"
    elif own.issuperset(lost):
        why = "the samples before them, to which their models were fitted, have been pruned"
        why += " by [store] replay_days or replay_mb"
    else:
        why = (
            "their samples, and the bids, reports, prices and forecasts as they then stood, are "
            "not in the folder. An earlier release cleared them, or [store] replay_days or "
            "replay_mb did not keep them"
        )
    return cannot_replay(ledger, lost[0], lost[-1], why, first_ns)


def cannot_replay(
    ledger: Ledger, first_ns: int, last_ns: int, why: str, later_ns: int | None = None
) -> InputError:
    """`later_ns` is where a replay could start instead."""
    first, last, folder = from_ns(first_ns), from_ns(last_ns), ledger.path.parent
    detailed = [at for at in ledger.detailed() if first <= at <= last]
    ways = [f"`dlmp report {folder}` shows what was published."]
    if later_ns:
        ways.insert(0, f"--start {iso(from_ns(later_ns))} replays the later ones.")
    if detailed:
        ways.append(
            f"`dlmp check CONFIG --state {folder} --reproduce all` solves {len(detailed):,} of "
            "them again from their stored cases and models, with no what-if."
        )
    if any((folder / "recordings").glob("*.parquet")):
        ways.append(
            f"`dlmp replay {folder / 'recordings'} --config CONFIG` prices whatever frames are "
            "kept, on the registered terms and the files' prices. Those are not the published "
            "prices."
        )
    which = f"s from {iso(first)} to {iso(last)}" if first < last else f" of {iso(first)}"
    return InputError(
        "\n  ".join([f"{folder}: the clearing{which} cannot be replayed: {why}.", *ways])
    )
