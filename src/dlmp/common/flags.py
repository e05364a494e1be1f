"""The quality of prices, and the flags that say why it is less than good."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, StrEnum, unique
from typing import Any


class Quality(StrEnum):
    """How far a period's prices can be trusted, from best to worst."""

    GOOD = "good"
    DEGRADED = "degraded"
    SCARCITY = "scarcity"
    HELD = "held"
    FALLBACK = "fallback"


@dataclass(frozen=True)
class Flag:
    """One reason why prices are less than good. Code reads `code` and `fields`, never `reason`."""

    quality: Quality
    reason: str
    period: int | None = None
    """None for the whole horizon."""
    code: str = ""
    """The name of its `Cause`. Empty on a plug-in's own flag."""
    fields: Mapping[str, Any] = field(default_factory=dict, compare=False)


class Doubt(str):
    """One of an estimator's `doubts`: text, as plug-ins give it, that knows its flag."""

    flag: Flag


def doubt_flag(doubt: str) -> Flag:
    return doubt.flag if isinstance(doubt, Doubt) else Flag(Quality.DEGRADED, doubt)


def _cause(message: str, quality: Quality = Quality.DEGRADED) -> tuple[Quality, str]:
    return quality, message


@unique
class Cause(Enum):
    """Every cause of a flag, with the quality that it leaves and its message."""

    # The inputs of a market.
    NO_WHOLESALE_PRICE = _cause(
        "no wholesale price is known for this period: the nearest stands in"
    )
    WHOLESALE_PRICE_HELD = _cause(
        "the wholesale price of {held:g} is implausible and awaits confirmation: {used:g} stands in"
    )
    FORECAST_SKIPS_PERIOD = _cause(
        "the forecast has no row for {names} in this period, so the usual load is taken"
    )
    NO_AVAILABILITY = _cause(
        "no forecast says what {participants} can give in this period: available_mw stands in"
    )
    AVAILABILITY_STALE = _cause(
        "{participant} gave {mw:.3g} MW of the {asked:.3g} asked in the last period: its forecast "
        "may be stale"
    )
    LOAD_GUESSED = _cause(
        "the load at bus {buses} is a guess: it has no forecast, and its participants' own power "
        "is not known"
    )
    INJECTION_UNEXPLAINED = _cause(
        "bus {bus} injects {mw:.3g} MW more than its forecast and its participants explain: check "
        "both, and its current's ratio"
    )
    FORECAST_CONTRADICTED = _cause(
        "the last period's forecasts add up to {forecast_mva:.3g} MVA where the devices measured "
        "{measured_mva:.3g}: check the units of both"
    )
    UNMETERED_FORECAST_FAR = _cause(
        "the first forecast of unmetered load, {forecast_mw:.3g} MW, is far from the measured "
        "{measured_mw:.3g} MW"
    )
    LOAD_NOT_SERVED = _cause("{participant} cannot be served in time within its p_max_mw")
    ENERGY_OUT_OF_REACH = _cause("{participant} cannot reach {mwh:.3g} MWh in time")
    BID_SET_ASIDE = _cause(
        "the grid cannot carry all that {participant} has bid as a must: that part is set aside"
    )
    PARTICIPANT_SET_ASIDE = _cause("no dispatch meets the terms of {participant}: it is left out")
    FORECAST_SET_ASIDE = _cause(
        "the forecast of {given:.3g} MVA for {name} is set aside, and {own:.3g} MVA is expected: "
        "check its units"
    )

    # The devices, and the model that is fitted to them.
    DEVICES_LEFT_OUT = _cause("cleared without {places}")
    CHANGE_UNCONFIRMED = _cause("the last sample may show a change in the network")
    LEVEL_UNSETTLED = _cause(
        "the voltage left its level at {time}, and the new one has not yet lasted"
    )
    ANGLES_STILL = _cause(
        "no voltage angle ever moves against the substation's: are the devices synchronised?"
    )
    LOOKS_CAPACITIVE = _cause(
        "the feeder looks capacitive: check that a leading angle counts as positive"
    )
    VOLTAGE_UNEXPLAINED = _cause(
        "the voltage at {place} is {share:.1%} {side} than the feeder explains: check its "
        "nominal_kv"
    )
    ANGLE_UNEXPLAINED = _cause(
        "the angle at {place} is {degrees:.1f} degrees from what the feeder explains: check its "
        "clock"
    )
    LINE_REVERSED = _cause("the current transformer of line {line} is reversed")
    LINE_DEAD = _cause("line {line} reads no current: it is open, or its limit is not being kept")
    LINE_UNLOADED = _cause(
        "no metered bus is seen to load line {line}: no participant can relieve it"
    )
    LINE_RATIO = _cause(
        "line {line} reads {ratio:.2g} times the current beyond it: check its ratio and phases, "
        "unless another line runs beside it"
    )
    SUBSTATION_PHASES = _cause(
        "most devices name their phases otherwise than the substation's does, so prices, forecasts "
        "and participants may be on the wrong ones: check the substation's labels"
    )
    FEW_COMPONENTS = _cause("pls is unreliable here: it keeps {kept} of {total} components")
    NETWORK_VOLTAGE = _cause(
        "the measured voltage at bus {bus} is {pu:.4f} p.u. from the known network's: check its "
        "switches and impedances"
    )
    NETWORK_FLOW = _cause(
        "the measured flow on line {line} is {mva:.3g} MVA from the known network's: check its "
        "switches and loads"
    )
    FILE_CONTRADICTED = _cause(
        "the measurements contradict the network file, as {sign}: see `dlmp calibrate`"
    )
    METERS_LEFT_OUT = _cause(
        "the smart meters are left out, since they add up to {read} MW where the substation "
        "gives {fed} MW: check their units and signs"
    )
    METER_OUT_OF_RANGE = _cause(
        "the meter of {unit} says that it injects {mw:.3g} MW, which is outside its range: check "
        "the meter's sign, unit and phases"
    )
    IMPEDANCE_FAR = _cause(
        "{element} would have {factor:.2g} times its impedance, unless the network has another "
        "shape there: correct the file"
    )
    SWITCHES_IN_DOUBT = _cause(
        "the measurements do not show how {switches} stand: check them, and correct the file"
    )
    DEVICE_CONTRADICTED = _cause(
        "{what} {found}, unless the network file is wrong there: check the device"
    )

    # The clearing and its uncertainty.
    LIMIT_BROKEN = _cause("cannot meet {limits}", Quality.SCARCITY)
    LIMIT_SCARCE = _cause("only a scarcity price meets {limits}", Quality.SCARCITY)
    SCARCITY_UNPROVEN = _cause(
        "the model is not sure of that, so a breach is priced at {price:.5g}", Quality.SCARCITY
    )
    OFFER_PRICED_OUT = _cause(
        "scarcity_price, {price:g}, is below an offer of {offer:g}, which it may leave untaken",
        Quality.SCARCITY,
    )
    SETPOINT_NOT_HELD = _cause(
        "the voltage setpoint of bus {buses} gives way, as its generator is at a reactive limit"
    )
    PRICE_NOT_UNIQUE = _cause(
        "prices are not unique: {price} at bus {bus} may be anything from {low:.5g} to {high:.5g}"
    )
    OPTIMUM_LOCAL = _cause("the optimum is local: a cheaper one, with other prices, may exist")
    RELAXATION_INEXACT = _cause("the relaxation is inexact ({signs}): model ac is exact")
    PRICES_UNCERTAIN = _cause(
        "prices are uncertain by {mean:.1%} on average, and by {worst:.1%} at bus {bus}"
    )
    PRICES_SHRUNK = _cause(
        "prices keep {share:.0%} of their distance from the wholesale price: the model is not sure "
        "of the rest"
    )
    PARTIAL_MOVE = _cause(
        "generators move {share:.0%} of the way: the model is not sure of the rest"
    )
    MODEL_HELD = _cause("{failure}; the model of {time} stands in", Quality.HELD)
    MODEL_HELD_UNTRUSTED = _cause(
        "{failure}; the model of {time} stands in, with no setpoints", Quality.HELD
    )
    NO_MODEL = _cause("{failure}", Quality.FALLBACK)
    LATE = _cause("cleared too late for its setpoints to be followed")
    REPLAY_DIFFERS = _cause("this replay is not what was published: {how}")

    # The policies.
    NO_FORECAST_ERRORS = _cause(
        "no forecast errors are known, so the limits have no margins: they are learnt from "
        "measurements, or given in [policy.chance-constrained]"
    )
    ERRORS_UNMETERED = _cause("the errors of bus {bus} count as unmetered")
    SHARE_NOT_TAKEN = _cause("the substation balances what {participant} cannot of its share")
    MARGINS_UNSETTLED = _cause(
        "the margins did not settle, so prices may miss the cost's slope by {price:.2g} or more"
    )
    TIE_ERRORS_UNKNOWN = _cause(
        "the margins leave out the errors of {operator}: name bus {bus} in sigma_mw or covariance"
    )
    NO_FLEET = _cause(
        "ev-tariff has no fleet, so it planned no charging and cleared as deterministic does: add "
        "a [[policy.ev-tariff.fleet]]"
    )
    FLEET_UNPRICED = _cause("fleet {fleets} cannot be planned, as its bus has no price")
    FLEET_AT_RISK = _cause("fleet {fleets} cannot be charged enough to keep its risk")
    PLAN_NOT_KEPT = _cause(
        "aggregators would gain {gain:.3g} by leaving the plan, so the tariff alone may not keep "
        "the limits"
    )
    PLAN_NOT_OPTIMAL = _cause("the charging plan may cost up to {gap:.3g} too much")

    # A hierarchy of operators.
    TIES_DISAGREE = _cause("after {rounds} the operators still differ by {gap} at a tie")
    TIE_UNMETERED = _cause("a tie to {operator} has no samples: it counts as unmetered load")
    CHILD_SILENT = _cause("{operator} {fault}: {stand_in} stands in")
    CHILD_FLAGGED = _cause("the bid of {operator} is flagged {theirs}")
    PARENT_FLAGGED = _cause("the price of {operator} is flagged {theirs}")
    PARENT_STOPPED = _cause("{operator} stopped answering: its last award stands in", Quality.HELD)
    AWARD_HELD = _cause("{operator} made no award: an earlier one stands in", Quality.HELD)
    NO_AWARD = _cause(
        "{operator} made no award: the substation's price stands in", Quality.FALLBACK
    )
    MODEL_REFUSED = _cause("{failure}", Quality.HELD)

    def flag(
        self, period: int | None = None, quality: Quality | None = None, **fields: Any
    ) -> Flag:
        """The flag with these fields, for one period or all. `quality` overrides the usual."""
        usual, message = self.value
        return Flag(quality or usual, message.format(**fields), period, self.name, fields)

    def doubt(self, **fields: Any) -> Doubt:
        flag = self.flag(**fields)
        doubt = Doubt(flag.reason)
        doubt.flag = flag
        return doubt

    def raised(self, flag: Flag) -> bool:
        return flag.code == self.name


def stands_in(flag: Flag) -> bool:
    """Whether it says that another price took the place of a period's wholesale price."""
    return Cause.NO_WHOLESALE_PRICE.raised(flag) or Cause.WHOLESALE_PRICE_HELD.raised(flag)
