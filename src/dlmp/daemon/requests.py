"""The messages that participants and the operator send. The topic says who sent each."""

from datetime import UTC, datetime
from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    AwareDatetime,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    model_validator,
)

from dlmp.grid.nodes import phase_named

MAX_REQUEST_BYTES = 1_000_000
MAX_STEPS = 20
MAX_ROWS = 10_000
MAX_PERIODS = 2016
MAX_ID = 64
MAX_KEYS = 40


def _parsed(text: object) -> datetime:
    # Pydantic would also take a count of seconds or of milliseconds, and guess which.
    try:
        return datetime.fromisoformat(text)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        raise ValueError("should be a time such as 2026-06-01T15:15:00Z") from None


def _in_utc(time: datetime) -> datetime:
    if not 2000 <= time.year < 2200:
        raise ValueError("should lie between the years 2000 and 2200")
    return time.astimezone(UTC)


def _phase(text: str) -> str:
    if (phase := phase_named(text)) is None:
        raise ValueError("should be a, b or c, or ab, bc or ca, or left out")
    return phase


Phase = Annotated[str, Field(max_length=MAX_ID), AfterValidator(_phase)]
Time = Annotated[AwareDatetime, BeforeValidator(_parsed), AfterValidator(_in_utc)]
Id = Annotated[str, Field(min_length=1, max_length=MAX_ID)]
Number = Annotated[float, Field(ge=-1e9, le=1e9)]
Size = Annotated[float, Field(ge=0, le=1e9)]
Load = Annotated[float, Field(ge=-10_000, le=10_000)]
Kilo = Annotated[float, Field(ge=-1e7, le=1e7)]


class _Strict(BaseModel):
    model_config = ConfigDict(
        strict=True,
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        use_attribute_docstrings=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _few_keys(cls, body: object) -> object:
        # Each unknown key would cost an error, as each bad row would without `fail_fast`.
        if isinstance(body, dict) and len(body) > MAX_KEYS:
            raise ValueError("has too many fields: see the schema")
        return body


class Request(_Strict):
    version: Literal[1] = 1
    """The version of the message's format."""
    id: Id | None = None
    """Any name for this message, which its reply repeats."""


class Step(_Strict):
    from_mw: Number
    """The output, or a load's consumption, at which the step starts."""
    price: Number
    """The price of each MWh from there on."""


class Terms(_Strict):
    available: bool | None = None
    """False takes the participant out of the market."""
    cost_linear: Number | None = None
    """A generator's cost per MWh. The three cost terms replace the earlier ones together."""
    cost_quadratic: Size | None = None
    """Its cost per hour and squared MW. Needs `cost_linear`."""
    cost_steps: Annotated[list[Step], Field(fail_fast=True, max_length=MAX_STEPS)] | None = None
    """Steps that raise `cost_linear` at higher output. Needs `cost_linear`."""
    p_min_mw: Number | None = None
    """A generator's lowest output, or a flexible load's lowest consumption."""
    p_max_mw: Number | None = None
    """The highest. Where one end of a range is given, the other is the registered one."""
    available_mw: (
        Annotated[list[Size], Field(fail_fast=True, min_length=1, max_length=MAX_PERIODS)] | None
    ) = None
    """What solar can give in each period from `start`, and the bid ends with the last. It wins
    over the operator's forecast."""
    q_min_mvar: Number | None = None
    """A generator's or a battery's lowest reactive power."""
    q_max_mvar: Number | None = None
    """The highest."""
    charge_max_mw: Size | None = None
    """A battery's highest power taken from the feeder."""
    discharge_max_mw: Size | None = None
    """Its highest power given to the feeder."""
    energy_min_mwh: Size | None = None
    """Its lowest stored energy."""
    energy_max_mwh: Size | None = None
    """Its highest stored energy."""
    energy_final_mwh: Size | None = None
    """Its least energy at the end of a horizon that ends within the bid's span."""
    discharge_cost: Size | None = None
    """Its cost of wear, per MWh given to the feeder."""
    desired_mw: Size | None = None
    """A flexible load's desired consumption. It wins over the operator's forecast."""
    desired_mvar: Number | None = None
    """Its reactive consumption at `desired_mw`. By default, by the registered power factor."""
    deadline: Time | None = None
    """When all that it has deferred must have been served."""
    bid_price: Number | None = None
    """The most that it pays per MWh, if it is registered with one. It replaces the steps too."""
    bid_steps: Annotated[list[Step], Field(fail_fast=True, max_length=MAX_STEPS)] | None = None
    """Steps that lower `bid_price` at higher consumption. Needs `bid_price`."""


class BidMessage(Terms, Request):
    """On `bid/<participant>`: terms for a span of periods, or the withdrawal of earlier ones."""

    id: Id
    """A name that this participant has not used before. A repeat gets the first reply again."""
    start: Time | None = None
    """The start of the first period. By default, the first whose gate is open."""
    end: Time | None = None
    """The end of the last period. By default the bid stands until it is replaced or withdrawn."""
    withdraw: Id | None = None
    """An earlier bid, which ends with the periods whose gate has closed. Terms may come too."""


class ReportMessage(Request):
    """On `report/<participant>`: a reading. It is answered only if it has an id or is refused."""

    time: Time | None = None
    """When it was taken. By default, when it arrives."""
    p_mw: Number | None = None
    """Active injection: negative for consumption. It holds until the next, for a period at most."""
    q_mvar: Number | None = None
    """Reactive injection. Zero if only `p_mw` is given."""
    energy_mwh: Size | None = None
    """A battery's stored energy, or a flexible load's deficit."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.p_mw is None and (self.energy_mwh is None or self.q_mvar is not None):
            raise ValueError("give p_mw, with or without q_mvar, or energy_mwh, or both")
        return self


class PriceRow(_Strict):
    time: Time
    """From when it holds, as in a price file."""
    price: Number
    """Per MWh."""


class WholesaleMessage(Request):
    """On `operator/wholesale`: prices at the substation, which add to or replace those known."""

    prices: Annotated[list[PriceRow], Field(fail_fast=True, min_length=1, max_length=MAX_ROWS)]
    """One bad row refuses them all."""
    confirm: bool = False
    """True lets prices outside `[substation] plausible_prices` bind. Otherwise they are held."""


class ForecastRow(_Strict):
    time: Time
    """The start of the period."""
    name: str
    """A bus, a flexible load, a generator with an `available_mw`, or `unmetered`."""
    phase: Phase | None = None
    """`a`, `b` or `c`, for that phase's own power to ground. By default the row is the total."""
    p_mw: Load
    """Consumption, or the output that a generator has available."""
    q_mvar: Load
    """Reactive consumption: 0 for a generator."""


class ForecastMessage(Request):
    """On `operator/forecast`: forecasts, which add to or replace those known."""

    forecasts: Annotated[
        list[ForecastRow], Field(fail_fast=True, min_length=1, max_length=MAX_ROWS)
    ]
    """One bad row refuses them all."""


class MeterRow(_Strict):
    """On `meter/<name>`: a smart meter's means over one interval, as in the meter file."""

    time: Time
    """The interval's start, or its end if `[market] meter_stamp` says so."""
    name: str | None = None
    """The bus or the participant. The topic names it already, and the two must agree."""
    phase: Phase | None = None
    """By default the reading is the total."""
    p_kw: Kilo
    """Consumption."""
    q_kvar: Kilo | None = None
    """Reactive consumption."""
    v_mag: Size | None = None
    """Volts to ground."""


MeterRows = Annotated[list[MeterRow], Field(fail_fast=True, min_length=1, max_length=MAX_ROWS)]


class MeterMessage(Request):
    """The one row or the array that came. It is answered only if it is refused."""

    rows: MeterRows
