"""One operator's part in the rounds. It has no clock and no socket: a driver carries its mail."""

from collections.abc import Callable, Generator, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np

from dlmp.common.arrays import Complexes
from dlmp.common.flags import Cause, Flag, Quality
from dlmp.grid.model import GridModel
from dlmp.grid.network_model import network_equations
from dlmp.grid.participants import Storage
from dlmp.market.case import Case
from dlmp.market.clearing import Clearing
from dlmp.market.deterministic import Deterministic
from dlmp.market.hierarchy.grids import with_ties
from dlmp.market.hierarchy.local import Local
from dlmp.market.hierarchy.pace import Pace
from dlmp.market.hierarchy.quotes import Award, Bid, Boundary, Close, Gap, Quote, Side
from dlmp.market.policy import Tieable

Message: TypeAlias = Bid | Award | Close

_USUAL_GAP = Gap(mw=1e-4, price=2e-3)


@dataclass(frozen=True, kw_only=True)
class Rules:
    max_rounds: int = 60
    gap: Gap = _USUAL_GAP
    in_dollars: bool = True
    """Whether the gap in price is yet to be put in the market's currency."""

    def in_currency(self, case: Case) -> "Rules":
        """By a power of ten, so that operators with like prices ask for the same."""
        rate = 10.0 ** round(np.log10(case.price_unit)) if self.in_dollars else 1
        return replace(self, gap=Gap(self.gap.mw, rate * self.gap.price), in_dollars=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class Operator:
    """A network and its market, with its buses at the ties to its parent and to each child."""

    name: str
    case: Case
    model: GridModel
    policy: Tieable = field(default_factory=Deterministic)
    parent: str | None = None
    parent_buses: tuple[str, ...] = ()
    children: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    expected: Mapping[str, Complexes] = field(default_factory=dict)
    """(periods, ties): what a child that makes no bid is taken to draw."""
    earlier: Quote | None = None
    """An earlier award for these periods. It stands in for the case's price until one comes."""
    doubts: tuple[Flag, ...] = ()
    """Flags that its prices will carry anyway, and so pass on to its neighbours'."""
    appraise: Callable[[Case, Clearing], tuple[Flag, ...]] | None = None
    """In place of `doubts`, where they depend on the dispatch. The case has the ties as load."""


@dataclass(frozen=True, eq=False)
class Turn:
    """Messages to send, by neighbour, and those whose next message is then awaited."""

    send: Mapping[str, Message]
    awaited: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Mail:
    """The awaited messages that came."""

    messages: Mapping[str, Message]
    hurry: bool = False
    """Whether time is too short for another round."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Outcome:
    """`Local(case, model, boundary, policy).clearing` gives the clearing again."""

    case: Case
    boundary: Boundary
    clearing: Clearing
    flags: tuple[Flag, ...]
    """What the rounds add to the clearing's own."""
    cleared: Boundary
    """The schedule and the prices at each tie."""
    rounds: int
    gap: Gap
    awarded: bool
    """Whether the parent's quote is an award of these rounds."""

    @property
    def published(self) -> Clearing:
        figures = {"rounds": self.rounds, "gap_mw": self.gap.mw, "gap_price": self.gap.price}
        flagged = self.clearing.flagged(*self.flags)
        return replace(flagged, figures={**flagged.figures, **figures})


Turns: TypeAlias = Generator[Turn, Mail, Outcome]


class Rounds:
    """Bids go up and awards come down, until the top finds every tie within the gap.

    Each operator solves its own network exactly, against its neighbours' quadratic quotes, so a
    round is a Newton step on the boundary. One whose parent is silent acts as the top.
    """

    def __init__(self, operator: Operator, rules: Rules, flags: Iterable[Flag] = ()) -> None:
        self._own, self._rules = operator, rules.in_currency(operator.case)
        self._bids: dict[str, Bid] = {}
        self._heard = tuple(operator.children)
        """The children that still take part."""
        self._flags = list(flags)
        if hasattr(operator.policy, "tie_flags"):
            self._flags += operator.policy.tie_flags(operator.children)
        self._above: Quote | None = None
        self._above_quality: tuple[Quality, ...] = ()
        self._gaps: dict[str, Gap] = {}
        self._parting: dict[str, Message] = {}
        self._round, self._hurry, self._awarded = 0, False, False

    def run(self) -> Turns:
        """Raises `ClearingError` if its own network has no solution."""
        own, pace = self._own, Pace()
        yield from self._ask({})
        parent, gap, caution = own.parent, Gap(), 0.0
        if parent is not None:
            self._above = self._opening()
        local = self._solve()
        final, upper_gap = local, self._unknown(self._above)
        while True:
            if parent is not None:
                quote = local.quote(None, upper_gap, caution)
                quality = self._quality(local, may_stand=self._round > 0)
                bid = Bid(round=self._round, quote=quote, gap=gap, quality=quality)
                reply = (yield self._turn({parent: bid}, (parent,))).messages.get(parent)
                if reply is not None and len(reply.quality) != own.case.periods:
                    reply = None
                if isinstance(reply, Close) and reply.round == self._round > 0:
                    gap, self._above_quality = reply.gap, reply.quality
                    break
                if self._is_next(reply, quote):
                    assert isinstance(reply, Award)
                    self._above, self._above_quality = reply.quote, reply.quality
                    caution, self._awarded = reply.caution, True
                    local = self._solve()
                else:
                    self._flags.append(self._orphaned(parent))
                    parent = None
            final = local
            self._round += 1
            gap = yield from self._award(final, caution)
            if parent is not None:
                assert final.cleared.parent is not None and self._above is not None
                upper_gap = Gap.between(self._above, final.cleared.parent.quote)
                gap |= upper_gap
            elif (
                self._hurry or gap.within(self._rules.gap) or self._round >= self._rules.max_rounds
            ):
                break
            else:
                caution = pace.caution(gap, self._rules.gap)
            if self._bids:
                local = self._solve()
        if not gap.within(self._rules.gap):
            rounds = f"{self._round} round{'s' * (self._round != 1)}"
            self._flags.append(Cause.TIES_DISAGREE.flag(rounds=rounds, gap=str(gap)))
        quality = self._quality(final, down=True, may_stand=bool(self._heard))
        close = Close(round=self._round, gap=gap, quality=quality)
        yield self._turn(dict.fromkeys(self._heard, close), ())
        return Outcome(
            case=self._case(),
            boundary=final.boundary,
            clearing=final.clearing,
            flags=(*self._flags, *self._inherited(down=True)),
            cleared=final.cleared,
            rounds=self._round,
            gap=gap,
            awarded=self._awarded,
        )

    def _award(self, local: Local, caution: float) -> Generator[Turn, Mail, Gap]:
        """One round with the children. Gives the gap that their answers show."""
        quality = self._quality(local, down=True)
        awards = {
            name: Award(
                round=self._round,
                quote=local.quote(name, self._gaps[name], caution),
                caution=caution,
                quality=quality,
            )
            for name in self._heard
        }
        yield from self._ask(awards)
        gap = Gap()
        for name in self._heard:
            self._gaps[name] = Gap.between(awards[name].quote, self._bids[name].quote)
            gap |= self._gaps[name] | self._bids[name].gap
        return gap

    def _ask(self, awards: Mapping[str, Award]) -> Generator[Turn, Mail, None]:
        if not self._heard:
            return
        mail = yield self._turn(awards, self._heard)
        self._hurry = mail.hurry
        for name in self._heard:
            bid, shape = mail.messages.get(name), self._shape(self._own.children[name])
            if not isinstance(bid, Bid) or bid.round != self._round:
                fault = "stopped answering" if self._round else "made no bid in time"
            elif bid.quote.schedule.shape != shape or len(bid.quality) != shape[0]:
                fault = "bid for other periods or ties than are configured here"
            else:
                self._bids[name] = bid
                self._gaps.setdefault(name, self._unknown(bid.quote))
                continue
            stand_in = "its last bid" if self._round else "its forecast load"
            self._flags.append(
                Cause.CHILD_SILENT.flag(operator=name, fault=fault, stand_in=stand_in)
            )
            self._parting[name] = Close(round=0)
        self._heard = tuple(name for name in self._heard if name not in self._parting)

    def _turn(self, send: Mapping[str, Message], awaited: tuple[str, ...]) -> Turn:
        parting, self._parting = self._parting, {}
        return Turn({**parting, **send}, awaited)

    def _solve(self) -> Local:
        own = self._own
        sides = {name: Side(own.children[name], bid.quote) for name, bid in self._bids.items()}
        above = Side(own.parent_buses, self._above) if self._above else None
        return Local(self._case(), own.model, Boundary(parent=above, children=sides), own.policy)

    def _case(self) -> Case:
        own = self._own
        load = own.case.load.copy()
        for name, buses in own.children.items():
            if name not in self._bids and name in own.expected:
                np.add.at(load.T, [own.case.buses.index(b) for b in buses], own.expected[name].T)
        return replace(own.case, load=load)

    def _opening(self) -> Quote:
        own, case = self._own, self._own.case
        if own.earlier is not None:
            return own.earlier
        squared = np.ones(len(own.parent_buses))
        if known := network_equations(own.model):
            squared = known.physics.slack_w[[known.network.index[bus] for bus in own.parent_buses]]
        load = (abs(case.load).sum(axis=1) + abs(case.unmetered)).max()
        offered = sum(
            abs(unit.discharge_max_mw if isinstance(unit, Storage) else unit.p_max_mw)
            for unit in case.participants[0]
        )
        size = max(load, offered / 4) + sum(bid.quote.size_mva for bid in self._bids.values())
        # Rounded, so that it tells nothing exact.
        return Quote.flat(case.price, squared, 2.0 ** round(np.log2(max(size, 1e-3))))

    def _is_next(self, reply: Message | None, own: Quote) -> bool:
        return (
            isinstance(reply, Award)
            and reply.round == self._round + 1
            and reply.quote.schedule.shape == own.schedule.shape
        )

    def _orphaned(self, parent: str) -> Flag:
        if self._awarded:
            return Cause.PARENT_STOPPED.flag(operator=parent)
        return (Cause.NO_AWARD if self._own.earlier is None else Cause.AWARD_HELD).flag(
            operator=parent
        )

    def _inherited(self, down: bool) -> Iterable[Flag]:
        """A child's doubts reach our prices only through its bid, but all a parent's do."""
        for name, bid in self._bids.items():
            for period, quality in enumerate(bid.quality):
                if quality is not Quality.GOOD:
                    ours = quality if quality is Quality.SCARCITY else Quality.DEGRADED
                    yield Cause.CHILD_FLAGGED.flag(period, ours, operator=name, theirs=quality)
        parent = self._own.parent
        for period, quality in enumerate(self._above_quality if down else ()):
            if quality is not Quality.GOOD:
                yield Cause.PARENT_FLAGGED.flag(period, quality, operator=parent, theirs=quality)

    def _quality(
        self, local: Local, down: bool = False, may_stand: bool = False
    ) -> tuple[Quality, ...]:
        """An appraisal is costly, so it is kept for what may be the last word."""
        doubt = self._own.doubts
        if may_stand and self._own.appraise:
            doubt = self._own.appraise(with_ties(self._case(), local.cleared), local.clearing)
        flagged = local.clearing.flagged(*self._flags, *self._inherited(down), *doubt)
        return tuple(map(flagged.quality, range(self._own.case.periods)))

    def _shape(self, buses: tuple[str, ...]) -> tuple[int, int, int]:
        return self._own.case.periods, 4, len(buses)

    @staticmethod
    def _unknown(quote: Quote | None) -> Gap:
        """What the gap is taken to be before any is known."""
        return Gap(0.02 * quote.size_mva, 0.1 * quote.price_level) if quote else Gap()
