"""Limits on a grid's voltages and flows."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from dlmp.grid.nodes import Node

LimitKind: TypeAlias = Literal[
    "voltage",
    "line_p",
    "line_q",
    "substation_p",
    "substation_q",
    "line_i",
    "line_s",
    "substation_s",
    "substation_i",
    # The rest need a known network.
    "unbalance",
    "angle",
    "supply_p",
    "supply_q",
]


@dataclass(frozen=True)
class Limit:
    """A range for one grid quantity, in p.u., MW, MVAr, MVA or radians. An open side is infinite.

    `line_i` and `substation_i` are currents, in MVA at nominal voltage. `supply_p` and `supply_q`
    are what a slack bus lacks where nothing lies upstream.
    """

    kind: LimitKind
    element: str
    """The bus or line."""
    lower: float = -np.inf
    upper: float = np.inf
    far_end: bool = False
    """Whether a line's limit holds at its other end."""
    degrees: float = 0.0
    """Turns a known network's `line_p` towards Q: two sides of a polygon for `s_max_mva`."""
    phase: str = ""
    """Of the node or the line's conductor, where the feeder is not balanced."""
    amperes: float = 0.0
    """If a current's limit was stated in amperes, how many of them one unit is."""

    @property
    def stated_kind(self) -> str:
        """As results name it: a current in amperes is `line_a` or `substation_a`."""
        return self.kind[:-1] + "a" if self.amperes else self.kind

    @property
    def unit(self) -> str:
        """The one in which it was stated."""
        if self.amperes or self.degrees:
            return "A" if self.amperes else "MVA"
        named = {"voltage": "p.u.", "unbalance": "%", "angle": "rad"}
        return named.get(self.kind) or {"p": "MW", "q": "MVAr"}.get(self.kind[-1], "MVA")

    def describe(self, upper: bool) -> str:
        """One side of the limit, by its key in the configuration."""
        side, where = "max" if upper else "min", Node(self.element, self.phase)
        return {
            "voltage": f"v_{side}_pu of bus {where}",
            "line_p": f"p_max_mw of line {where}",
            "line_q": f"q_max_mvar of line {where}",
            "substation_p": f"p_{side}_mw of the substation",
            "substation_q": f"q_{side}_mvar of the substation",
            "substation_s": "s_max_mva of the substation",
            "substation_i": "i_max_a of the substation",
            "line_s": f"s_max_mva of line {where}",
            "line_i": f"the rated current of line {where}",
            "unbalance": f"unbalance_max_percent at bus {where}",
            "angle": f"the {side}imum angle across line {where}",
            "supply_p": f"p_{side}_mw of the generators that balance bus {where}",
            "supply_q": f"q_{side}_mvar of the generators that balance bus {where}",
        }["line_s" if self.degrees else self.kind]


def on_line(limit: Limit) -> bool:
    return limit.kind == "angle" or limit.kind.startswith("line")


def overlaid(limits: Iterable[Limit], over: Iterable[Limit]) -> tuple[Limit, ...]:
    """Both sets of limits. Where they limit the same quantity, each finite side of `over` wins."""
    merged = {(n.kind, n.element, n.far_end, n.degrees, n.phase): n for n in limits}
    for limit in over:
        key = (limit.kind, limit.element, limit.far_end, limit.degrees, limit.phase)
        if (under := merged.get(key)) is None:
            merged[key] = limit
            continue
        lower = limit.lower if np.isfinite(limit.lower) else min(under.lower, limit.upper)
        upper = limit.upper if np.isfinite(limit.upper) else max(under.upper, limit.lower)
        merged[key] = replace(limit, lower=lower, upper=upper)
    return tuple(merged.values())


def rating(line: str, mva: float) -> tuple[Limit, Limit]:
    """A limit on apparent power at both ends of a line."""
    return Limit("line_s", line, upper=mva), Limit("line_s", line, upper=mva, far_end=True)


def current_limit(line: str, amperes: float, line_kv: float, phase: str = "") -> Limit:
    """A limit on the current of each phase, or of one, at a nominal voltage line to line."""
    per_unit = 1e3 / (3**0.5 * float(line_kv))
    return Limit("line_i", line, upper=amperes / per_unit, phase=phase, amperes=per_unit)


def ranged(
    kind: LimitKind, name: str, low: float | None, high: float | None, phase: str = ""
) -> list[Limit]:
    """A limit, if either side is given."""
    bounds = -np.inf if low is None else low, np.inf if high is None else high
    return [] if low is None and high is None else [Limit(kind, name, *bounds, phase=phase)]
