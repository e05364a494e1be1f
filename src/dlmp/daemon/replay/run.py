"""Drives the pipeline over a state folder's history. It may run beside the daemon."""

import operator
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

from dlmp.common.errors import InputError
from dlmp.common.flags import Cause
from dlmp.common.text import listed
from dlmp.common.times import from_ns
from dlmp.config import Config
from dlmp.daemon.replay.comparison import Comparison
from dlmp.daemon.replay.inputs import Arrivals, with_recorded_files
from dlmp.daemon.replay.span import cannot_replay, plan
from dlmp.daemon.replay.what_if import WhatIf
from dlmp.daemon.setups import NETWORK, differences, model_inputs, named_files, setup_of
from dlmp.daemon.store.changes import ChangeLog, Setup
from dlmp.daemon.store.codec import CodecError
from dlmp.daemon.store.history import History, Step
from dlmp.daemon.store.ledger import Ledger
from dlmp.daemon.store.store import Store
from dlmp.engine.device_status import DeviceStatus
from dlmp.engine.pipeline import Pipeline, Result
from dlmp.engine.remetering import Remetering
from dlmp.engine.trace import CountedCalls
from dlmp.estimators.window import Window


@dataclass(frozen=True, eq=False)
class Replayed:
    result: Result
    """With a flag, if it is no what-if and is not what was published."""
    comparison: Comparison
    pipeline: Pipeline


class StateReplay:
    """One pass over a span. It raises `InputError` if the folder lacks anything that it needs."""

    def __init__(
        self,
        ledger: Ledger,
        start: datetime | None = None,
        end: datetime | None = None,
        what_if: WhatIf | None = None,
    ) -> None:
        self._ledger, self._history, self._what_if = ledger, History(ledger), what_if
        self._kept, self._setup = self._history.steps(), cache(self._read_setup)
        self.plan = plan(ledger, self._kept, start, end)
        self.tried: dict[str, None] = {}
        """How the what-if differs from the configurations that ran, so far."""
        self.notes: dict[str, None] = {}
        """What it had to do without, so far."""

    def results(self) -> Iterator[Replayed]:
        with ExitStack() as stack:
            folder = Path(stack.enter_context(TemporaryDirectory(prefix="dlmp-")))
            pipeline, scratch = None, None
            for step in self.plan.steps:
                try:
                    recorded = self._setup(step.setup).config
                    if pipeline is None or step.restored:
                        pipeline = self._opened(step, pipeline, folder)
                        scratch = scratch or stack.enter_context(Store(folder, recorded, "", False))
                        arrivals = Arrivals(self._ledger, scratch, pipeline, recorded.participants)
                    result = self._cleared(step, pipeline, arrivals)
                except (CodecError, InputError) as error:
                    if self._what_if and isinstance(error, InputError):
                        raise InputError(f"the what-if cannot be tried: {error}") from None
                    first_ns = max(step.start_ns, self.plan.start_ns)
                    last_ns = self.plan.steps[-1].start_ns
                    raise cannot_replay(self._ledger, first_ns, last_ns, str(error)) from None
                if step.start_ns >= self.plan.start_ns:
                    yield self._compared(result, pipeline)

    def _read_setup(self, number: int) -> Setup:
        if (setup := ChangeLog(self._ledger).setup(number)) is None:
            raise CodecError("this version cannot read their configuration: upgrade dlmp")
        return setup

    def _opened(self, step: Step, before: Pipeline | None, folder: Path) -> Pipeline:
        """A pipeline as the daemon's was before a step."""
        setup, what_if = self._setup(step.setup), self._what_if
        config = what_if.of(setup.config) if what_if else setup.config
        if (config.parent or config.child) and not config.market.shadow:
            raise InputError("the other operators' bids and awards are not recorded")
        if not (change := Remetering.of(setup.config, config)).possible:
            raise InputError(
                "the recorded samples hold only with the substation's device as it was, and "
                f"with prices {'by phase' if setup.config.by_phase else 'that are not by phase'}"
            )
        pipeline = Pipeline(with_recorded_files(config, setup, self._history, folder))
        self._require_network(pipeline, setup)
        state = change.state(self._history.state(step), pipeline.state)
        if what_if:
            self._describe(what_if, setup, change)
            source = before.config if before else setup.config
            if before and step.first_ns is not None:
                own = Remetering.of(source, config)
                state = own.state(before.state, state) if own.possible else state
                state = replace(state, done_ns=self._history.state(step).done_ns)
            if model_inputs(source) != model_inputs(config):
                state = replace(state, last_model=None)
        pipeline.restore(state, change.samples(self._window(step, state.done_ns or 0, config)))
        return pipeline

    def _require_network(self, pipeline: Pipeline, setup: Setup) -> None:
        own, recorded = (named_files(c).get(NETWORK) for c in (pipeline.config, setup.config))
        if not (own and recorded and own.resolve() == recorded.resolve()):
            return
        if setup_of(pipeline, copies=False).files[NETWORK] != setup.files[NETWORK]:
            raise InputError(
                f"[network] file: {own}, or a file that it names, has changed since, and the "
                "folder has no copy of those: put them back as they were"
            )

    def _describe(self, what_if: WhatIf, setup: Setup, change: Remetering) -> None:
        daemons = {key: getattr(setup.config, key) for key in ("mqtt", "metrics", "store")}
        lines = differences(setup, Setup(change.new.model_copy(update=daemons)))
        self.tried |= dict.fromkeys(
            [*lines, *(f"{n!r} is left out" for n in sorted(what_if.absent))]
        )
        if unheard := [name for name in change.new.devices if name not in change.kept]:
            self.notes[f"No samples were recorded of {listed(unheard)} as it is given here."] = None

    def _window(self, step: Step, before_ns: int, config: Config) -> Window | None:
        """The samples that the daemon then held, in the columns that it then had."""
        if step.first_ns is None:
            return None
        first_ns, own = step.first_ns, self._setup(step.setup).config
        if config.estimator.window_ns > own.estimator.window_ns:
            self.notes["The longer window starts with the samples that the daemon's held."] = None
        parts: list[Window] = []
        steps = [each for each in self._kept if first_ns < each.start_ns <= step.start_ns]
        for last, each in zip([*steps[:1], *steps], steps, strict=False):
            if last.setup != each.setup:
                change = Remetering.of(*(self._setup(s.setup).config for s in (last, each)))
                parts = [rows for part in parts if (rows := change.samples(part))]
            parts += filter(None, [self._history.samples(each)])
        if not parts:
            raise CodecError("the samples before them have just been pruned")
        rows = parts[0].followed_by(*parts[1:]).since(first_ns)
        return rows.rows(rows.time_ns < before_ns)

    def _cleared(self, step: Step, pipeline: Pipeline, arrivals: Arrivals) -> Result:
        at_ns, real, what_if = step.start_ns, self._history.circumstances(step), self._what_if
        change = Remetering.of(self._setup(step.setup).config, pipeline.config)
        dropped = arrivals.deliver(step, energy=not what_if)
        pipeline.reach(at_ns, change.samples(self._history.samples(step)))
        status = DeviceStatus.unheard(change.new, "it was not recorded")
        status = status.overlaid(real.status, change.names)
        found = change.findings(real.findings)
        driver = replace(real.driver, timeout=CountedCalls(operator.call, real.given_up))
        if what_if:
            self.notes |= dict.fromkeys(event.message for event in dropped)
            unheeded = what_if.unheeded(pipeline, change.old, arrivals.scheduled, at_ns)
            self.notes |= dict.fromkeys(unheeded if at_ns >= self.plan.start_ns else ())
            what_if.amend(pipeline.book, change.old, at_ns)
            pipeline.amend(what_if.opening(pipeline.state, real, change.new))
            driver = real.driver
        result = pipeline.clear(at_ns, status, driver, found)
        if what_if and at_ns >= self.plan.start_ns:
            what_if.cleared(pipeline.state.energy, real)
        pipeline.forget(at_ns)
        pipeline.take_events()
        return result

    def _compared(self, result: Result, pipeline: Pipeline) -> Replayed:
        comparison = Comparison.of(self._ledger, result.clearing)
        if not self._what_if and (how := comparison.how):
            flagged = result.clearing.flagged(Cause.REPLAY_DIFFERS.flag(how=how))
            result = replace(result, clearing=flagged)
        return Replayed(result, comparison, pipeline)

    @property
    def span(self) -> tuple[datetime, datetime]:
        """From the first clearing to the end of the last one's period."""
        return from_ns(self.plan.start_ns), from_ns(
            self.plan.steps[-1].start_ns
        ) + self._ledger.period
