"""A running market's place in a hierarchy: its part in each clearing's rounds."""

import logging
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from typing import Self, TypeAlias

from dlmp.common.errors import ClearingError, InputError, ModelError
from dlmp.common.flags import Cause, Flag, Quality, stands_in
from dlmp.common.times import iso
from dlmp.config import Config
from dlmp.config.plugins import needs_network
from dlmp.config.root import configured_policy
from dlmp.engine.assessment import Assessment, Decision
from dlmp.engine.hierarchy.study import require_fit, rules_of, tieable
from dlmp.files.networks.read import read_network
from dlmp.market.case import Case
from dlmp.market.clearing import Clearing
from dlmp.market.hierarchy.grids import with_ties
from dlmp.market.hierarchy.operator import Mail, Operator, Outcome, Rounds, Rules, Turn
from dlmp.market.hierarchy.quotes import Quote
from dlmp.market.policy import Tieable

log = logging.getLogger(__name__)

Assess: TypeAlias = Callable[[Case, Clearing], Assessment]
Exchange: TypeAlias = Callable[[datetime], AbstractContextManager[Callable[[Turn], Mail]]]
"""Carries the messages of one clearing's rounds."""


def silent(at: datetime) -> AbstractContextManager[Callable[[Turn], Mail]]:
    """The exchange in which every neighbour is silent, as in a replay."""
    return nullcontext(lambda turn: Mail({}))


@dataclass(frozen=True, eq=False)
class LastAward:
    """The parent's last sound award, which stands in while it is silent."""

    start: datetime
    quote: Quote


@dataclass(frozen=True, kw_only=True)
class Member:
    """A market's place among other operators."""

    name: str
    policy: Tieable
    rules: Rules
    parent: str | None
    ties: tuple[str, ...]
    """Its buses at the ties to the parent."""
    children: Mapping[str, tuple[str, ...]]

    @classmethod
    def of(cls, config: Config) -> Self:
        """The configured place. Raises `InputError` if the market cannot take it."""
        market, ties = config.market, _parent_ties(config)
        children = {child.name: child.buses for child in config.child}
        most = max(map(len, [ties, *children.values()]))
        policy = tieable(market.policy, configured_policy(config))
        require_fit(market.horizon_periods, most)
        if most > 1 and not needs_network(market.model):
            raise InputError(
                f"model {market.model!r} knows no angles, so it takes one tie to each "
                "operator: choose ac, with a [network] file"
            )
        parent, rules = config.parent.name if config.parent else None, rules_of(config.hierarchy)
        return cls(
            name=market.name,
            policy=policy,
            rules=rules,
            parent=parent,
            ties=ties,
            children=children,
        )


class Negotiation:
    """One period's rounds. They are held once: a second `join` finds every neighbour silent."""

    def __init__(self, member: Member | None, award: LastAward | None, exchange: Exchange) -> None:
        self._member, self._exchange = member, exchange
        self.award = award

    def join(self, alone: Decision, assess: Assess | None = None) -> Decision:
        """What the rounds make of a market that could clear alone.

        `assess` gives a clearing its assessment, where that depends on the dispatch.
        """
        if (member := self._member) is None:
            return alone
        case, assessment = alone.case, alone.assessment
        exchange, self._exchange = self._exchange, silent
        operator, flags = self._operator(member, case, assessment)
        if assess:
            operator = replace(operator, appraise=partial(self._appraise, assess))
        turns = Rounds(operator, member.rules, flags).run()
        with exchange(case.start) as carry:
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
            self.award = LastAward(case.start, outcome.boundary.parent.quote)
        agreed = with_ties(outcome.case, outcome.cleared)
        if assess:
            assessment = assess(agreed, outcome.clearing)
        own = self._relevant(assessment.flags) if outcome.awarded else assessment.flags
        assessment = replace(assessment, boundary=outcome.boundary, flags=(*own, *outcome.flags))
        return Decision(replace(outcome.case, price=agreed.price), outcome.clearing, assessment)

    def _appraise(self, assess: Assess, case: Case, clearing: Clearing) -> tuple[Flag, ...]:
        try:
            return self._relevant(assess(case, clearing).flags)
        except ModelError as error:
            # If this dispatch stands, the market refuses its model and holds the last one.
            return (Cause.MODEL_REFUSED.flag(failure=str(error)),)

    def _relevant(self, flags: tuple[Flag, ...]) -> tuple[Flag, ...]:
        """A parent's award replaces the wholesale price, and so any doubt of it."""
        if self._member is None or self._member.parent is None:
            return flags
        return tuple(flag for flag in flags if not stands_in(flag))

    def _operator(
        self, member: Member, case: Case, assessment: Assessment
    ) -> tuple[Operator, list[Flag]]:
        assert assessment.model is not None
        place = {bus: index for index, bus in enumerate(case.buses)}
        if lost := set(member.ties) - place.keys():
            raise ClearingError(f"the tie at bus {min(lost)} has no samples")
        seen = {n: buses for n, buses in member.children.items() if place.keys() >= set(buses)}
        flags = [Cause.TIE_UNMETERED.flag(operator=n) for n in member.children if n not in seen]
        # What a tie's meter has measured is the neighbour's power, which the rounds decide.
        expected = {name: case.load[:, [place[b] for b in buses]] for name, buses in seen.items()}
        load = case.load.copy()
        load[:, [place[bus] for buses in (member.ties[1:], *seen.values()) for bus in buses]] = 0
        if case.errors is not None:
            # Nor is what flows in at a further tie to the parent an error of any load.
            samples = case.errors.samples.copy()
            samples[:, [place[bus] for bus in member.ties[1:]]] = 0
            case = replace(case, errors=replace(case.errors, samples=samples))
        earlier = None
        if self.award and (age := (case.start - self.award.start) // case.period) < case.periods:
            earlier = self.award.quote.later(age)
        operator = Operator(
            name=member.name,
            case=replace(case, load=load),
            model=assessment.model,
            policy=member.policy,
            parent=member.parent,
            parent_buses=member.ties,
            children=seen,
            expected=expected,
            earlier=earlier,
            doubts=self._relevant(assessment.flags),
        )
        return operator, flags


def _parent_ties(config: Config) -> tuple[str, ...]:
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
