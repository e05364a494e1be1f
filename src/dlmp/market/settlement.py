"""Who pays whom: binding prices times metered energy. Money is positive when it is received.

Each participant is paid its bus's price for what it injected. What else a bus's device measured
is that bus's load, which pays the same price. At the substation it is the wholesale purchase.
The operator is the other party to all of these, and what it keeps is its surplus.

By phase, each node's load pays that node's price, and a participant has its own: the mean over its
legs. Nodes go by their labels, such as `671.a`.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from decimal import Decimal
from typing import Literal, Self, TypeAlias

from dlmp.grid.nodes import BETWEEN_PHASES, PHASES, Node, shares_to_ground

Kind: TypeAlias = Literal["participant", "load", "wholesale", "operator"]

ENERGIES = ("scheduled_mwh", "metered_mwh", "deviation_mwh", "metered_mvarh")
AMOUNTS = ("scheduled", "deviation", "reactive", "penalty", "services")
CENT = Decimal("0.01")
# Of a period: a stray lost sample moves a mean by less than the transformers' own error.
UNMEASURED_SHARE = 0.02
# Within this share of its setpoint, a participant counts as following it.
FOLLOWING_SHARE = 0.05
REVENUE, CORRECTION = "revenue_meter", "correction"
SOURCES = (CORRECTION, REVENUE, "own_meter", "smart_meter", "report", "bus")
"""Of a reading, the best first."""


@dataclass(frozen=True)
class Forgone:
    """What a participant gives up by following its setpoint."""

    per_hour: float
    """Its best profit less that of the setpoint."""
    slope: complex
    """How much of that it wins back with each MW + j MVAr above the setpoint."""


@dataclass(frozen=True, kw_only=True)
class Position:
    """One participant in one period. Powers are mean injections, MW + j MVAr."""

    participant: str
    bus: str
    legs: tuple[str, ...] = ()
    """The phases among which its power is shared, where prices are by phase."""
    scheduled: complex | None
    """None if it was given no setpoint in time."""
    metered: complex | None
    source: str = ""
    """Where `metered` comes from."""
    extra: Mapping[str, float] = field(default_factory=dict)
    """Its dispatch's further columns. Those named `payment_...` are paid to it, per hour."""
    stood: float = 1.0
    """The share of the period before its setpoint was withdrawn."""
    others: Mapping[str, complex] = field(default_factory=dict)
    """The readings that `metered` was preferred to, by source."""
    forgone: Forgone | None = None

    @property
    def readings(self) -> dict[str, complex]:
        return {**self.others} | ({} if self.metered is None else {self.source: self.metered})

    def read(self, readings: Mapping[str, complex]) -> Self:
        """The same with more readings, by source, and settled on the best."""
        if not (every := self.readings | dict(readings)):
            return self
        source = min(every, key=SOURCES.index)
        return replace(self, metered=every.pop(source), source=source, others=every)

    @property
    def strayed(self) -> complex:
        """How far it was from its setpoint. Solar may pass that, up to its ceiling."""
        if self.metered is None or self.scheduled is None or self.stood < 1:
            # A period's mean cannot show whether a deviation came before a withdrawal or after it.
            return 0j
        off, room = self.metered - self.scheduled, 0.0
        if "ceiling_mw" in self.extra:
            room = self.extra["ceiling_mw"] - self.scheduled.real
        return off - max(min(off.real, room), 0)

    @property
    def uplift(self) -> float:
        """Per hour: the profit forgone, less what it won back by leaving its setpoint."""
        if self.forgone is None or self.scheduled is None:
            return 0.0
        due, slope = self.forgone.per_hour, self.forgone.slope
        won = (slope.conjugate() * self.strayed).real
        # Probing is random, so its mean may lie on the losing side of the setpoint.
        probed = abs(slope.imag) * self.extra.get("probe_mvar", 0)
        # One that falls far short, as solar under a cloud, could not have had that profit.
        short = max(-won - probed - FOLLOWING_SHARE * abs(slope) * abs(self.scheduled), 0)
        return max(due - max(won, -probed) - short, 0) * self.stood

    @property
    def standing(self) -> complex | None:
        """The setpoint as a mean over the whole period, or None if it never stood."""
        return None if self.scheduled is None or not self.stood else self.scheduled * self.stood


@dataclass(frozen=True, kw_only=True)
class Period:
    """One binding period. Prices are per MWh + j per MVArh."""

    start: datetime
    hours: float
    quality: str = "good"
    substation: str
    wholesale: complex
    prices: Mapping[str, complex]
    injection: Mapping[str, complex]
    """Each bus's measured mean net injection, or each of its phases' to ground."""
    nodes: tuple[Node, ...] = ()
    """Those of the prices, where they are by phase."""
    no_device: Collection[str] = ()
    """The buses that a network file prices, and no device measures."""
    positions: tuple[Position, ...] = ()
    extra: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    """Each bus's further columns. Those named `charge_...` are charged to its load, per hour."""
    dead: Mapping[str, float] = field(default_factory=dict)
    """By bus: the share of the period with no voltage, which `injection` counts as zero."""
    unmeasured: Mapping[str, float] = field(default_factory=dict)
    """By bus: the share with no sample, for which the other samples' mean stands in."""
    readings: Mapping[str, Mapping[str, complex]] = field(default_factory=dict)
    """By account and source: revenue meters' and corrected readings of loads and the substation."""
    notes: tuple[str, ...] = ()
    """Gaps that nothing else here shows."""
    void: bool = False

    @property
    def ungrounded(self) -> dict[str, list[str]]:
        """The buses that are priced between phases, each with those pairs."""
        pairs: dict[str, list[str]] = {}
        for bus, phase in self.nodes:
            if phase in BETWEEN_PHASES:
                pairs.setdefault(bus, []).append(phase)
        grounded = {bus for bus, phase in self.nodes if phase in PHASES}
        return {bus: own for bus, own in pairs.items() if bus not in grounded}

    def price(self, position: Position) -> complex | None:
        """A participant's own: its dispatch's, or else what its nodes' prices make."""
        if position.legs and position.extra.keys() >= {"price_p", "price_q"}:
            return complex(position.extra["price_p"], position.extra["price_q"])
        shares = _shares(position, self.prices)
        if not self.prices.keys() >= shares.keys():
            return None
        # Money is Re(conj(price) * power), so a share of power turns the price the other way.
        return sum(self.prices[label] * share.conjugate() for label, share in shares.items())


@dataclass(frozen=True, kw_only=True)
class Line:
    """One account in one period."""

    kind: Kind
    account: str
    source: str
    """One of `SOURCES`, or `setpoint` where the setpoint stands in for a reading."""
    price: complex
    scheduled_mwh: float
    metered_mwh: float
    metered_mvarh: float
    penalty: float = 0.0
    services: float = 0.0
    """With any uplift."""
    others_mwh: Mapping[str, float] = field(default_factory=dict)
    """What the sources that were passed over read."""

    @property
    def deviation_mwh(self) -> float:
        return self.metered_mwh - self.scheduled_mwh

    @property
    def scheduled(self) -> float:
        return self.price.real * self.scheduled_mwh

    @property
    def deviation(self) -> float:
        return self.price.real * self.deviation_mwh

    @property
    def reactive(self) -> float:
        return self.price.imag * self.metered_mvarh


@dataclass(frozen=True, kw_only=True)
class Statement:
    """One account over all periods."""

    kind: Kind
    account: str
    periods: int
    estimated: int
    """The periods in which a setpoint stood in for a reading."""
    energies: Mapping[str, float]
    amounts: Mapping[str, Decimal]
    """Each rounded to the cent, once."""

    @property
    def total(self) -> Decimal:
        return sum(self.amounts.values(), Decimal("0.00"))


def lines(period: Period, deviation_price: float = 0.0) -> Iterator[Line]:
    """A period's accounts. `deviation_price` is charged on each MWh off a setpoint, either way."""
    if period.void:
        return
    hours, rest = period.hours, dict(period.injection)
    for position in period.positions:
        standing = position.standing
        power = standing if position.metered is None else position.metered
        if power is None or (price := period.price(position)) is None:
            continue
        alone = position.readings.get("own_meter")
        if position.legs and alone is not None:
            # What it put unequally on its phases is no one's load.
            rest |= dict.fromkeys(rest.keys() & {Node(position.bus, p).label for p in PHASES}, 0j)
        else:
            for label, share in _shares(position, ()).items():
                if label in rest:
                    # What a better meter reads otherwise than its own device is no load either.
                    rest[label] -= share * (power if alone is None else alone)
        stood = 0.0 if standing is None else position.stood
        # With no setpoint there is nothing to deviate from.
        scheduled = power if standing is None else standing
        yield Line(
            kind="participant",
            account=position.participant,
            source="setpoint" if position.metered is None else position.source,
            price=price,
            scheduled_mwh=scheduled.real * hours,
            metered_mwh=power.real * hours,
            metered_mvarh=power.imag * hours,
            penalty=-deviation_price * abs(position.strayed.real) * hours,
            services=(stood * _sum(position.extra, "payment_") + position.uplift) * hours,
            others_mwh={source: own.real * hours for source, own in position.others.items()},
        )
    accounts = {bus: {"bus": power} for bus, power in _as_priced(period, rest).items()}
    for bus, readings in period.readings.items():
        accounts.setdefault(bus, {}).update(readings)
    for bus, readings in accounts.items():
        head = bus == period.substation
        if head or bus in period.prices:
            power = readings.pop(source := min(readings, key=SOURCES.index))
            yield Line(
                kind="wholesale" if head else "load",
                account=bus,
                source=source,
                price=period.wholesale if head else period.prices[bus],
                scheduled_mwh=power.real * hours,
                metered_mwh=power.real * hours,
                metered_mvarh=power.imag * hours,
                services=0.0 if head else -_sum(period.extra.get(bus, {}), "charge_") * hours,
                others_mwh={name: own.real * hours for name, own in readings.items()},
            )


def gaps(period: Period) -> Iterator[str]:
    """What a period's lines leave out, or know only in part."""
    yield from period.notes
    if period.void:
        return
    expected, ungrounded = [] if period.nodes else [period.substation], period.ungrounded
    priced = set(period.prices)
    for bus, phase in period.nodes or map(Node, period.prices):
        labels = [Node(bus, letter).label for letter in (phase if bus in ungrounded else [phase])]
        priced.update(labels)
        if bus not in period.no_device and (bus in ungrounded or phase not in BETWEEN_PHASES):
            expected += labels
    for bus in dict.fromkeys([*expected, *period.injection]):
        if _is_read(period, bus):
            continue
        if bus not in period.injection:
            yield f"bus {bus} was not measured"
        elif bus not in priced:
            yield f"bus {bus} had no price"
        if share := period.dead.get(bus):
            yield f"bus {bus} was de-energised for {share:.1%} of the period"
        if (share := period.unmeasured.get(bus, 0)) > UNMEASURED_SHARE:
            yield f"bus {bus} was not measured for {share:.1%} of the period"
    for position in period.positions:
        if position.scheduled is not None and position.stood < 1:
            name = position.participant
            yield f"the setpoint of {name} was withdrawn after {position.stood:.1%} of the period"
        if period.price(position) is None:
            yield f"{position.participant} had no price"
        elif position.standing is None and position.metered is None:
            yield f"{position.participant} had neither setpoint nor reading"
        elif position.bus in period.no_device and position.source in ("", "report"):
            basis = "setpoint" if position.metered is None else "reports"
            yield f"{position.participant} is settled on its {basis} alone: its bus has no device"


def statements(all_lines: Iterable[Line]) -> list[Statement]:
    """Each account's statement, and last the operator's, so that every column adds up to zero."""
    sums: dict[tuple[Kind, str], dict[str, float]] = {}
    counts: Counter[tuple[Kind, str, bool]] = Counter()
    for line in all_lines:
        own = sums.setdefault((line.kind, line.account), dict.fromkeys(ENERGIES + AMOUNTS, 0.0))
        for name in own:
            own[name] += getattr(line, name)
        counts[line.kind, line.account, line.source == "setpoint"] += 1
    order = ["participant", "load", "wholesale"]
    accounts = [
        Statement(
            kind=kind,
            account=account,
            periods=counts[kind, account, True] + counts[kind, account, False],
            estimated=counts[kind, account, True],
            energies={name: own[name] for name in ENERGIES},
            # Adding zero turns -0.00 into 0.00.
            amounts={name: Decimal(own[name]).quantize(CENT) + 0 for name in AMOUNTS},
        )
        for (kind, account), own in sorted(sums.items(), key=lambda item: order.index(item[0][0]))
    ]
    surplus = Statement(
        kind="operator",
        account="surplus",
        periods=max((account.periods for account in accounts), default=0),
        estimated=0,
        energies={name: 0 - sum(a.energies[name] for a in accounts) for name in ENERGIES},
        amounts={name: 0 * CENT - sum(a.amounts[name] for a in accounts) for name in AMOUNTS},
    )
    return [*accounts, surplus]


def _is_read(period: Period, label: str) -> bool:
    """Whether a better reading than its device's settles a node."""
    heads = [Node(period.substation, phase).label for phase in PHASES]
    return (period.substation if label in heads else label) in period.readings


def _shares(position: Position, between: Collection[str]) -> dict[str, complex]:
    """A participant's power by node. A leg that is not among `between` shows to ground."""
    shares: dict[str, complex] = {}
    for leg in position.legs:
        whole = Node(position.bus, leg).label in between
        for phase, share in ({leg: 1} if whole else shares_to_ground(leg)).items():
            label = Node(position.bus, phase).label
            shares[label] = shares.get(label, 0) + share / len(position.legs)
    return shares or {position.bus: 1}


def _as_priced(period: Period, power: Mapping[str, complex]) -> dict[str, complex]:
    """Readings to ground as they are billed: the substation's whole, and a delta's by its legs."""
    power = dict(power)
    heads = [Node(period.substation, phase).label for phase in PHASES if period.nodes]
    if bought := [power.pop(label) for label in heads if label in power]:
        power[period.substation] = sum(bought)
    for bus, legs in period.ungrounded.items():
        labels = {phase: Node(bus, phase).label for phase in "".join(legs)}
        if power.keys() >= set(labels.values()):
            own = {phase: power.pop(label) for phase, label in labels.items()}
            for leg in legs:
                # At balanced voltages, and with no current circling in the delta.
                shares = shares_to_ground(leg) if len(legs) > 1 else dict.fromkeys(leg, 1 + 0j)
                power[Node(bus, leg).label] = sum(s.conjugate() * own[p] for p, s in shares.items())
    return power


def _sum(columns: Mapping[str, float], prefix: str) -> float:
    return sum(value for name, value in columns.items() if name.startswith(prefix))
