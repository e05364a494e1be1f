"""What the JSON API answers, and what a report holds."""

from typing import Literal, TypeAlias

from pydantic import AwareDatetime

from dlmp.common.fields import omitted
from dlmp.files.run_record import EventEntry
from dlmp.streamer.mqtt.messages import ReloadOutcome
from dlmp.web.detail_shapes import BenefitView, Details, EarningsView, Shape

Grid: TypeAlias = list[list[float | None]]


class PeriodView(Shape):
    start: AwareDatetime
    """When it starts."""
    binding: bool
    """False for the advisory periods of the last clearing."""
    quality: str
    """As in a price message, or `unstated` if a file gave none."""
    reason: str
    """Why it is less than good."""
    shadow: bool = omitted(False)
    """Only in shadow mode: its setpoints were not sent, and it is not billed."""


class ParticipantView(Shape):
    id: str
    """Its name."""
    kind: str
    """`generator`, `storage` or `flexible_load`. Empty if it is not known."""
    bus: str
    """Its bus. Empty if it is not known."""
    legs: list[str] = omitted([])
    """Only by phase: the phases that share its power."""


class LimitView(Shape):
    kind: str
    """What is limited, such as `voltage` or `line_p`."""
    element: str
    """The bus or line."""
    phase: str = omitted("")
    """Only where one phase is limited: which."""
    far_end: bool
    """Whether a line's limit holds at its other end."""
    degrees: float
    """Turns a `line_p` towards reactive power, as two sides of a polygon for `s_max_mva`."""
    lower: float | None
    """Null for an open side."""
    upper: float | None
    """Null for an open side."""


class Spell(Shape):
    first: AwareDatetime
    """The first clearing in a row at which the device had this fault."""
    last: AwareDatetime
    """The last."""
    reason: str
    """The fault, as it was at the last."""


class DeviceView(Shape):
    id: str
    """Its name."""
    place: str
    """Its bus or line."""
    fault: str | None
    """What is wrong with it at the run's end: empty if nothing, and null if it is not known."""
    spells: list[Spell]
    """When it was not sound."""


class Comparison(Shape):
    prices: int
    """How many active prices were compared: those that every run has."""
    periods: int
    """In how many periods."""
    nodes: int
    """At how many nodes."""
    unshared: int
    """How many more the run and the reference have, which another run lacks."""
    unpriced: int
    """How many more the reference has, between the run's first and last clearing."""
    mean: float
    """The mean absolute difference, per MWh."""
    mean_percent: float | None
    """The same in percent of the reference, where that is at least 1 per MWh from zero."""
    worst: float
    """The largest difference, per MWh."""
    worst_good: float | None
    """The largest in a period of quality `good`."""
    in_band_percent: float | None
    """How many of the 90 % bands hold the reference."""
    by_period: list[float | None]
    """The mean absolute difference in each of the run's periods that was compared."""


class RunView(Shape):
    name: str
    """Tells it from the other runs."""
    market: str
    """The market's name. Empty if it is not known, as are the next two."""
    model: str
    """The grid model."""
    policy: str
    """The clearing policy."""
    period_minutes: float
    """The length of a period."""
    cut: bool
    """Whether earlier periods were left out."""
    what_if: list[str] = omitted([])
    """Only in a what-if: how it differs from the market that ran."""
    periods: list[PeriodView]
    """In order of time. One that was not cleared is missing."""
    buses: list[str]
    """The bus of each node, priced or not."""
    phases: list[str] = omitted([])
    """Only by phase: the phase of each node."""
    prices: dict[str, Grid]
    """The numbers of `prices.csv`, as `[column][period][node]`. Null where there is none."""
    participants: list[ParticipantView]
    """The participants, dispatched or not."""
    dispatch: dict[str, Grid]
    """The numbers of `dispatch.csv`, as `[column][period][participant]`."""
    limits: list[LimitView]
    """The grid's limits."""
    grid: dict[str, Grid]
    """`value` and `shadow_price`, as `[column][period][limit]`. Values are the model's."""
    devices: list[DeviceView]
    """The configured devices."""
    events: list[EventEntry]
    """The last 1,000, oldest first."""
    earlier_events: list[EventEntry] = omitted([])
    """The last 100 of those before them, if there are any."""
    comparison: Comparison | None
    """With the reference, if they share a price."""
    benefit: BenefitView | None = omitted(None)
    """Only in a report: the run against a flat price."""
    earnings: EarningsView | None = omitted(None)
    """Only in a report on a state folder: as `/api/earnings`."""
    details: Details | None = omitted(None)
    """Only in a report: as `/api/period`, for its latest periods."""


class MarketView(Shape):
    version: Literal[1] = 1
    """The version of the format. Fields may be added within one."""
    runs: list[RunView]
    """The daemon has one, and the demo adds the true prices."""
    reference: int | None
    """The place in `runs` of the one that the others are compared with."""


class StatusView(Shape):
    version: Literal[1] = 1
    """The version of the format."""
    cleared_at: AwareDatetime | None
    """The last clearing."""
    troubles: list[str]
    """Why the market is not ready, or its prices are not current."""
    revision: str
    """Changes whenever `/api/market` would."""
    shadow: bool = omitted(False)
    """Only in shadow mode: the daemon prices, and sends no setpoints."""
    reload: ReloadOutcome | None = omitted(None)
    """Only once the daemon has been asked to reload its configuration."""
