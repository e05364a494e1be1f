"""A running market's place in a hierarchy: its part in each clearing's rounds."""

import logging
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from datetime import datetime
from functools import partial
from typing import TypeAlias

from dlmp.common.errors import ClearingError, InputError, ModelError
from dlmp.common.flags import Flag, Quality
from dlmp.common.times import iso
from dlmp.config import Config
from dlmp.config.plugins import needs_network
from dlmp.engine.assessment import Assessment
from dlmp.engine.cases import NO_WHOLESALE_PRICE
from dlmp.engine.hierarchy.study import require_fit, rules_of
from dlmp.files.networks.read import read_network
from dlmp.market.case import Case
from dlmp.market.clearing import Clearing
from dlmp.market.hierarchy.grids import with_ties
from dlmp.market.hierarchy.operator import Mail, Operator, Outcome, Rounds, Turn
from dlmp.market.hierarchy.quotes import Quote

log = logging.getLogger(__name__)

Judge: TypeAlias = Callable[[Case, Clearing], Assessment]
Post: TypeAlias = Callable[[datetime], AbstractContextManager[Callable[[Turn], Mail]]]


def alone(at: datetime) -> AbstractContextManager[Callable[[Turn], Mail]]:
    """Every neighbour is silent, as in a replay."""
    return nullcontext(lambda turn: Mail({}))


class Member:
    """Raises `InputError` if the market cannot take the place that its configuration gives it."""

    def __init__(self, config: Config) -> None:
        self._config, self._rules = config, rules_of(config.hierarchy)
        self._children = {child.name: child.buses for child in config.child}
        self._ties = self._parent_ties()
        most = max(map(len, [self._ties, *self._children.values()]))
        require_fit(config.market.policy, config.market.horizon_periods, most)
        if most > 1 and not needs_network(config.market.model):
            raise InputError(
                f"model {config.market.model!r} knows no angles, so it takes one tie to each "
                "operator: choose ac, with a [network] file"
            )
        self.post: Post = alone
        self._award: tuple[datetime, Quote] | None = None
        self._talked: datetime | None = None

    def join(
        self, case: Case, assessment: Assessment, late: bool, judge: Judge | None = None
    ) -> tuple[Case, Clearing, Assessment]:
        """What the rounds make of a market that could clear alone on this basis.

        They are held once for a period: a second call, or a late one, finds every neighbour
        silent. `judge` gives a clearing its basis, where that depends on the dispatch.
        """
        post = alone if late or self._talked == case.start else self.post
        self._talked = case.start
        operator, flags = self._operator(case, assessment)
        if judge:
            operator = replace(operator, appraise=partial(self._appraise, judge))
        turns = Rounds(operator, self._rules, flags).run()
        with post(case.start) as carry:
            try:
                turn = next(turns)
                while True:
                    turn = turns.send(carry(turn))
            except StopIteration as end:
                outcome: Outcome = end.value
        log.info("Rounds for %s: %d, to a gap of %s", iso(case.start), outcome.rounds, outcome.gap)
        # A fallback that was kept would come back flagged as no worse than held.
        sound = all(flag.quality is not Quality.FALLBACK for flag in outcome.flags)
        if outcome.awarded and outcome.boundary.parent and sound:
            self._award = case.start, outcome.boundary.parent.quote
        agreed = with_ties(outcome.case, outcome.cleared)
        if judge:
            assessment = judge(agreed, outcome.clearing)
        own = self._relevant(assessment.flags) if outcome.awarded else assessment.flags
        assessment = replace(assessment, boundary=outcome.boundary, flags=(*own, *outcome.flags))
        return replace(outcome.case, price=agreed.price), outcome.clearing, assessment

    def _appraise(self, judge: Judge, case: Case, clearing: Clearing) -> tuple[Flag, ...]:
        try:
            return self._relevant(judge(case, clearing).flags)
        except ModelError as error:
            # If this dispatch stands, the market refuses its model and holds the last one.
            return (Flag(Quality.HELD, str(error)),)

    def _relevant(self, flags: tuple[Flag, ...]) -> tuple[Flag, ...]:
        """A parent's award replaces the wholesale price, and so any doubt of it."""
        if self._config.parent is None:
            return flags
        return tuple(flag for flag in flags if flag.reason != NO_WHOLESALE_PRICE)

    def _operator(self, case: Case, assessment: Assessment) -> tuple[Operator, list[Flag]]:
        assert assessment.model is not None
        config, place = self._config, {bus: index for index, bus in enumerate(case.buses)}
        if lost := set(self._ties) - place.keys():
            raise ClearingError(f"the tie at bus {min(lost)} has no samples")
        seen = {n: buses for n, buses in self._children.items() if place.keys() >= set(buses)}
        flags = [
            Flag(Quality.DEGRADED, f"a tie to {name} has no samples: it counts as unmetered load")
            for name in self._children
            if name not in seen
        ]
        # What a tie's meter has measured is the neighbour's power, which the rounds decide.
        expected = {name: case.load[:, [place[b] for b in buses]] for name, buses in seen.items()}
        load = case.load.copy()
        load[:, [place[bus] for buses in (self._ties[1:], *seen.values()) for bus in buses]] = 0
        earlier = None
        if self._award and (age := (case.start - self._award[0]) // case.period) < case.periods:
            earlier = self._award[1].later(age)
        operator = Operator(
            name=config.market.name,
            case=replace(case, load=load),
            model=assessment.model,
            parent=config.parent.name if config.parent else None,
            parent_buses=self._ties,
            children=seen,
            expected=expected,
            earlier=earlier,
            doubts=self._relevant(assessment.flags),
        )
        return operator, flags

    def _parent_ties(self) -> tuple[str, ...]:
        config = self._config
        if config.parent is None:
            return ()
        if not (needs_network(config.market.model) and config.network and config.network.file):
            return config.parent.buses or (config.substation.bus,)
        network = read_network(config.network.file)
        slacks = tuple(network.index)[: network.slacks]
        ties = config.parent.buses or slacks
        if set(ties) != set(slacks) or ties[0] != config.substation.bus:
            raise InputError(
                f"[parent] buses must be the network's slack buses ({', '.join(slacks)}), with "
                "the substation's first: list them so"
            )
        return ties
