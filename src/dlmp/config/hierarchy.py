"""The tables that place a market among other operators."""

from collections.abc import Iterable
from pathlib import Path

from pydantic import Field

from dlmp.config.table import Table


class RoundsTable(Table):
    """`[hierarchy]`: when the rounds end. The top operator's table decides."""

    max_rounds: int = Field(default=60, ge=1, le=1000)
    """The most awards for one clearing. With 1, the opening bids are cleared in one shot."""
    gap_mw: float = Field(default=1e-4, ge=1e-5)
    """How far the two sides of a tie may differ in power, and in proportion in voltage."""
    gap_price: float = Field(default=0.002, ge=2e-4)
    """How far they may differ in price, per MWh. The default moves by powers of ten with the
    prices' level."""


class HierarchyTable(RoundsTable):
    """`[hierarchy]`"""

    wait_seconds: float = Field(default=10, ge=0.1, le=3600)
    """A neighbour that gives no sign of life for this long is silent for that clearing."""
    deadline_seconds: float = Field(default=60, ge=0.1, le=86_400)
    """The longest that the rounds take. At most half of `[mqtt] solve_seconds` counts, and with
    the wall clock a third of a period."""


class TiesTable(Table):
    """`[parent]`"""

    buses: tuple[str, ...] = ()
    """This network's buses at the ties, in the order of the parent's `[[child]] buses`. By
    default, its slack buses. Several need a known network."""


class ParentTable(TiesTable):
    """`[parent]`: the operator that this market bids to."""

    name: str
    """Its market's name."""


class ChildTable(Table):
    """`[[child]]`: an operator that bids to this market."""

    name: str
    """Its market's name."""
    buses: tuple[str, ...] = Field(min_length=1)
    """This network's buses at the ties. Each is metered, and feeds the child and no other load."""


class StudyChildTable(Table):
    """`[[child]]`: an operator that bids to this market."""

    name: str = Field(pattern=r"^\w[\w.-]{0,99}$")
    """Its name, and that of the folder for its results."""
    file: Path
    """Its own TOML or network file."""
    buses: tuple[str, ...] = Field(min_length=1)
    """This network's buses at the ties. What the child draws adds to their load."""


def require_distinct(where: str, buses: Iterable[str]) -> None:
    seen: set[str] = set()
    for bus in buses:
        if bus in seen:
            raise ValueError(f"{where} names bus {bus!r} twice: give each tie a bus of its own")
        seen.add(bus)
