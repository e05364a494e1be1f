"""What the page asks for only when a view needs it. A report holds it all."""

from typing import TypeAlias

from pydantic import AwareDatetime, BaseModel, ConfigDict

from dlmp.common.fields import omitted

Row: TypeAlias = dict[str, str | float | None]


class Shape(BaseModel):
    model_config = ConfigDict(frozen=True, use_attribute_docstrings=True)


class Quantity(Shape):
    kind: str
    """As a limit's, such as `voltage` or `line_p`."""
    element: str
    """The bus or line."""
    phase: str = omitted("")
    """Only of one phase: which."""


class AdditionView(Shape):
    limits: list[Quantity]
    """One limit, or several that count together."""
    per_mwh: list[float | None]
    """What that adds to the active price at each of `nodes`."""


class Reading(Shape):
    quantity: Quantity
    """What a sound device measured."""
    measured: float
    """Its mean over the period."""
    model: float | None
    """What the model expected at the cleared dispatch. Null if it has no such quantity."""


class Finding(Shape):
    kind: str
    """`tap`, `switch`, `capacitor`, `phase`, `length` or `instrument`."""
    element: str
    """What is not as the network file has it."""
    found: str
    """How it differs."""
    evidence: str
    """How sure that is."""


class Diagram(Shape):
    learnt: bool
    """Whether it is the tree that the measurements show, and not a network file's."""
    buses: list[str]
    """From the substation outwards."""
    parents: list[int]
    """The place of the bus that feeds each, or -1."""
    loops: list[tuple[int, int]]
    """The ends of each further line."""
    lines: dict[str, tuple[int, int]]
    """The ends of each limited line whose place is known."""


class PeriodDetail(Shape):
    start: AwareDatetime
    """When the period starts."""
    diagram: int | None
    """Its place in `diagrams`. Null if its model shows none."""
    additions: list[AdditionView]
    """What the limits that bind add to the prices."""
    readings: list[Reading]
    """Empty until the period has ended."""
    findings: list[Finding] | None
    """Null unless its model was calibrated."""


class Details(Shape):
    nodes: list[str] = []
    """The labels that `per_mwh` follows."""
    hosts: dict[str, str] = {}
    """The bus of each participant, also of those that only a network file or a policy has."""
    diagrams: list[Diagram] = []
    """The feeder's shapes."""
    periods: list[PeriodDetail] = []
    """Those whose inputs are kept."""


class BenefitView(Shape):
    notes: list[str]
    """What the figures rest on, or why there are none."""
    summary: list[Row] = []
    """The rows of `benefit-summary.csv`."""
    accounts: list[Row] = []
    """Those of `benefit-accounts.csv`."""
    limits: list[Row] = []
    """Those of `benefit-limits.csv`."""


class EarningsView(Shape):
    notes: list[str]
    """What was settled, or why nothing was."""
    statements: list[Row] = []
    """The participants' rows of `statements.csv`, in a draft settlement."""
