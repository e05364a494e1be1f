"""The tables that describe the market and what is metered."""

from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from dlmp.common.errors import InputError
from dlmp.common.times import SECOND_NS
from dlmp.config.table import Table
from dlmp.grid.limits import Limit, current_limit, ranged
from dlmp.grid.participants import require_order, require_phases
from dlmp.market.case import MOST_MONEY, SCARCITY_PRICE


class MarketTable(Table):
    """`[market]`"""

    name: str
    """Names the market in MQTT topics."""
    period_minutes: float = Field(default=15, gt=0, le=1440)
    """Length of a period. It must divide a day."""
    horizon_periods: int = Field(default=12, ge=1, le=2016)
    """How many periods each clearing looks ahead."""
    sample_seconds: float = Field(default=5, ge=0.001, le=3600)
    """Frames are averaged into one sample of this length. It must divide a period."""
    forecast_file: Path | None = None
    """CSV of `time,name,p_mw,q_mvar`. Any load that it lacks is forecast from measurements."""
    meter_file: Path | None = None
    """Smart meters' readings, `time,name,phase,p_kw,q_kvar,v_mag`, where a whole network is
    priced."""
    meter_minutes: float | None = Field(default=None, ge=1, le=60)
    """Their interval. By default a file's times show it, and a message's is one period."""
    meter_stamp: Literal["start", "end"] = "start"
    """Which end of its interval a reading's time is."""
    model: str = "phasor"
    """The grid model."""
    policy: str = "deterministic"
    """The clearing policy."""
    per_phase: bool = False
    """Whether each phase has a price of its own. On an OpenDSS network it always has."""
    shadow: bool = False
    """Price and report, but send no setpoints. Such periods are never billed."""
    scarcity_price: float = Field(default=SCARCITY_PRICE, gt=0, le=MOST_MONEY)
    """What it costs to break a grid limit, per MWh."""

    @property
    def horizon_hours(self) -> float:
        return self.horizon_periods * self.period_minutes / 60

    @property
    def period(self) -> timedelta:
        return timedelta(minutes=self.period_minutes)

    @property
    def sample(self) -> timedelta:
        return timedelta(seconds=self.sample_seconds)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.period < self.sample or self.period % self.sample:
            raise ValueError("sample_seconds must divide a period evenly")
        if timedelta(days=1) % self.period:
            raise ValueError("period_minutes must divide a day evenly")
        return self


class PriceFileKeys(Table):
    """The keys of `[substation]` that name a file of wholesale prices, and say how to read it."""

    price_file: Path | None = None
    """In place of `price`: a table of `time,price`, or a market operator's download."""
    price_node: str | int | None = None
    """The node, zone or region that feeds the substation, where the file has several."""
    price_where: dict[str, str | int] = Field(default_factory=dict)
    """Other cells that a row must have to be read, by column, as in `{ Market = "DAM" }`."""
    price_column: str | None = None
    """The column of prices, where its name is unusual or several could be it."""
    price_unit: str | None = None
    """The unit of prices, such as `ct/kWh`, where the file does not say. By default per MWh."""
    price_stamp: Literal["start", "end"] | None = None
    """Whether a time starts or ends its interval. By default as the file or its operator says."""
    price_range: tuple[float, float] | None = None
    """The market's floor and cap, in the file's unit. A price outside them is refused, and none
    inside is taken for the mark of a missing one."""

    @model_validator(mode="after")
    def _check_price_file(self) -> Self:
        given = [key for key in PriceFileKeys.model_fields if getattr(self, key) not in (None, {})]
        if given and self.price_file is None:
            raise ValueError(f"{given[0]} needs a price_file")
        if self.price_range and self.price_range[0] >= self.price_range[1]:
            raise ValueError("price_range must give the floor and then the cap")
        return self


class ImportKeys(PriceFileKeys):
    """The keys of `[substation]` that limit what passes through it."""

    p_min_mw: float | None = None
    """Lowest import. Negative for export."""
    p_max_mw: float | None = None
    """Highest import."""
    q_min_mvar: float | None = None
    """Lowest reactive import."""
    q_max_mvar: float | None = None
    """Highest reactive import."""
    s_max_mva: float | None = Field(default=None, gt=0)
    """Highest apparent power, in either direction."""
    i_max_a: float | None = Field(default=None, gt=0)
    """Highest current at its bus, in a balanced market."""

    def limits(self, bus: str, nominal_kv: float | None, by_phase: bool) -> list[Limit]:
        limits = [
            *ranged("substation_p", bus, self.p_min_mw, self.p_max_mw),
            *ranged("substation_q", bus, self.q_min_mvar, self.q_max_mvar),
            *ranged("substation_s", bus, None, self.s_max_mva),
        ]
        if self.i_max_a is None:
            return limits
        if by_phase:
            raise InputError(
                "[substation] i_max_a cannot be kept by phase: give it to the [[line]] that "
                "leaves the substation, or give s_max_mva"
            )
        if not nominal_kv:
            raise InputError(f"[substation] i_max_a needs the voltage: give bus {bus} a nominal_kv")
        return [*limits, replace(current_limit(bus, self.i_max_a, nominal_kv), kind="substation_i")]

    @model_validator(mode="after")
    def _check_import(self) -> Self:
        require_order(self, "p_min_mw", "p_max_mw")
        require_order(self, "q_min_mvar", "q_max_mvar")
        return self


class SubstationTable(ImportKeys):
    """`[substation]`"""

    bus: str
    """The bus at the head of the feeder."""
    price: float | None = None
    """A fixed wholesale price per MWh."""
    price_q: float = 0.0
    """The wholesale price per MVArh."""
    plausible_prices: tuple[float, float] | None = None
    """The lowest and highest wholesale price per MWh that binds unconfirmed in a running market.
    By default every price binds."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.price is None) == (self.price_file is None):
            raise ValueError("give either price or price_file")
        if self.plausible_prices and not self.plausible_prices[0] < self.plausible_prices[1]:
            raise ValueError("plausible_prices must give the lowest and then the highest")
        return self


class BusTable(Table):
    """`[[bus]]`: a metered bus. Where a whole network is priced, it may give only limits."""

    id: str
    """Its name."""
    device: str = ""
    """The device that reports its voltage and the net current injected there."""
    phases: str = "abc"
    """The phases that the device measures, where prices are by phase."""
    nominal_kv: float = Field(default=0, ge=0)
    """Nominal voltage, line to line. A bus with a device needs it."""
    v_min_pu: float | None = Field(default=None, ge=0, le=2)
    """Lowest voltage."""
    v_max_pu: float | None = Field(default=None, gt=0, le=2)
    """Highest voltage."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_order(self, "v_min_pu", "v_max_pu")
        require_phases(self.phases)
        if self.device and not self.nominal_kv:
            raise ValueError("nominal_kv is missing or zero: give the bus's voltage, line to line")
        return self


class LineTable(Table):
    """`[[line]]`: a metered line. Its limits hold in both directions, at `from_bus`."""

    id: str
    """Its name."""
    device: str = ""
    """The device that reports the voltage at `from_bus` and the current leaving along the line.
    Where a whole network is priced, a line with none gives only limits."""
    phases: str = "abc"
    """The phases that the device measures, where prices are by phase."""
    from_bus: str
    """The bus at the metered end."""
    nominal_kv: float | None = Field(default=None, gt=0)
    """Nominal voltage at `from_bus`, where that bus is not metered and the feeder has several."""
    p_max_mw: float | None = Field(default=None, ge=0)
    """Highest active flow."""
    q_max_mvar: float | None = Field(default=None, ge=0)
    """Highest reactive flow."""
    s_max_mva: float | None = Field(default=None, gt=0)
    """Highest apparent power, of all phases together."""
    i_max_a: float | None = Field(default=None, gt=0)
    """Highest current of each phase, at `from_bus`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_phases(self.phases)
        return self


class EstimatorTable(Table):
    """`[estimator]`"""

    window_minutes: float = Field(default=360, gt=0, le=10_080)
    """The oldest samples that a model is fitted to. On a whole network the default is 2160."""
    hold_minutes: float = Field(default=60, ge=0, le=10_080)
    """How long the last good model stands in for a new one, before the substation's price does."""
    good_error: float = Field(default=0.005, gt=0)
    """A period is `good` only if its prices' standard errors average no more than this share."""
    degraded_error: float = Field(default=0.05, gt=0)
    """A period is degraded if any price's standard error exceeds this share of it."""
    refused_error: float = Field(default=0.25, gt=0)
    """A model is refused if its binding prices' standard errors average more than this share."""
    move_error_pu: float = Field(default=0.003, gt=0)
    """Setpoints stop where the model's error or jitter could put a voltage this far over."""
    probe_mvar: float = Field(default=0, ge=0)
    """If above zero, generators vary their reactive power by up to this, to teach the model."""
    pls_regression: Literal["circuit", "paper"] = "circuit"
    """What the model `pls` regresses: voltages on currents, or the paper's powers on voltages."""

    @property
    def window_ns(self) -> int:
        return round(self.window_minutes * 60 * SECOND_NS)
