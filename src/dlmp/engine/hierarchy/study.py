"""A hierarchy of known networks, from the top operator's file and those that it names."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from dlmp.common.errors import InputError
from dlmp.common.text import suggestion
from dlmp.config.hierarchy import RoundsTable, StudyChildTable
from dlmp.config.plugins import check_policy
from dlmp.engine.assessment import flat_clearing
from dlmp.engine.hierarchy.messages import MAX_QUANTITIES, decode, encode
from dlmp.engine.study import Study
from dlmp.market.case import Case
from dlmp.market.clearing import Clearing
from dlmp.market.hierarchy.operator import Message, Operator, Outcome, Rules
from dlmp.market.hierarchy.quotes import ANGLE, Gap, W
from dlmp.market.hierarchy.together import clear_together
from dlmp.market.policy import Policy, Tieable

_SHARED = ("start", "period_minutes", "horizon_periods", "model", "scarcity_price")


def rules_of(table: RoundsTable) -> Rules:
    gap, stated = Gap(table.gap_mw, table.gap_price), "gap_price" in table.model_fields_set
    return Rules(max_rounds=table.max_rounds, gap=gap, in_dollars=not stated)


def tieable(name: str, policy: Policy) -> Tieable:
    if not isinstance(policy, Tieable):
        raise InputError(
            f"policy {name!r} cannot run in a hierarchy: choose deterministic, "
            "chance-constrained or lpv"
        )
    return policy


def require_fit(periods: int, ties: int) -> None:
    if 4 * periods * ties > MAX_QUANTITIES:
        raise InputError(
            f"horizon_periods times the ties to one operator must be at most "
            f"{MAX_QUANTITIES // 4}: shorten the horizon"
        )


@dataclass(frozen=True, eq=False)
class Cleared:
    """Each operator's results, the top's first."""

    clearings: Mapping[str, Clearing]
    outcomes: Mapping[str, Outcome]
    bytes_sent: int

    def tie_table(self) -> pd.DataFrame:
        """The rows of `ties.csv`: what each parent awarded."""
        tables = []
        for parent, outcome in self.outcomes.items():
            starts = pd.DatetimeIndex(outcome.clearing.period_starts)
            for child, side in outcome.cleared.children.items():
                quote = side.quote
                columns = {
                    "period_start": starts.repeat(len(side.buses)),
                    "parent": parent,
                    "child": child,
                    "bus": list(side.buses) * len(starts),
                    "p_mw": quote.power.real.ravel(),
                    "q_mvar": quote.power.imag.ravel(),
                    "v_pu": np.sqrt(quote.schedule[:, W]).ravel(),
                    "angle_degrees": np.degrees(quote.schedule[:, ANGLE]).ravel(),
                    "price_p": quote.power_price.real.ravel(),
                    "price_q": quote.power_price.imag.ravel(),
                }
                tables.append(pd.DataFrame(columns))
        return pd.concat(tables, ignore_index=True)


@dataclass(eq=False)
class Hierarchy:
    """Parents come before their children."""

    rules: Rules
    studies: dict[str, Study] = field(default_factory=dict)
    operators: list[Operator] = field(default_factory=list)

    @classmethod
    def of(cls, top: Study) -> Self:
        hierarchy = cls(rules_of(top.config.hierarchy))
        hierarchy._add(top.config.market.name, top, None, ())
        return hierarchy

    def clear(self) -> Cleared:
        """Every message is encoded and read back, so nothing passes that a broker would not."""
        case, sizes = self.operators[0].case, []
        parents = {operator.name: operator.parent for operator in self.operators}

        def carry(sender: str, receiver: str, message: Message) -> Message | None:
            sizes.append(len(payload := encode(message, case.start, case.period)))
            return decode(payload, from_child=parents[sender] == receiver)[2]

        outcomes, clearings = clear_together(self.operators, self.rules, carry), {}
        for name, outcome in outcomes.items():
            study = self.studies[name]
            clearings[name] = study.with_doubts(study.with_fixed_costs(outcome.published))
        return Cleared(clearings, outcomes, sum(sizes))

    def _add(self, name: str, study: Study, parent: str | None, above: tuple[Path, ...]) -> None:
        config, network, case = study.config, study.network, study.case()
        slacks = tuple(network.index)[: network.slacks]
        ties = (config.parent.buses if config.parent else ()) or slacks
        model, policy = study.model(), study.policy()
        try:
            policy = tieable(config.market.policy, policy)
            check_policy(policy, case.buses, case.participants[0])
        except InputError as error:
            raise InputError(f"{study.path}: {error}") from None
        self.studies[name] = study
        self.operators.append(
            Operator(
                name=name,
                case=case,
                model=model,
                policy=policy,
                parent=parent,
                parent_buses=ties if parent else (),
                children={child.name: child.buses for child in config.child},
                doubts=study.with_doubts(flat_clearing(case)).flags,
            )
        )
        above += (study.path.resolve(),)
        for table in config.child:
            where = f"{study.path}: [[child]] {table.name!r}"
            try:
                require_fit(case.periods, len(table.buses))
                self._check(table, study, above)
            except InputError as error:
                raise InputError(f"{where}: {error}") from None
            child = _child(study, table, case)
            if child.network.slacks != len(table.buses):
                raise InputError(
                    f"{where} has {len(table.buses)} buses here and {child.network.slacks} in "
                    f"{child.path}: give its [parent] buses one for each"
                )
            self._add(table.name, child, name, above)

    def _check(self, table: StudyChildTable, study: Study, above: tuple[Path, ...]) -> None:
        if table.name.casefold() in map(str.casefold, self.studies):
            raise InputError("another operator has that name: rename one")
        if table.file.resolve() in above:
            raise InputError("its file leads back to itself: name the child's own")
        for bus in table.buses:
            if bus not in study.network.priced:
                hint = suggestion(bus, study.network.priced, "name one of this network's")
                raise InputError(f"{bus!r} is no live bus: {hint}")


def _child(parent: Study, table: StudyChildTable, case: Case) -> Study:
    """A child shares its parent's periods, and takes its model where it names none."""
    child = Study.load(
        table.file, model=parent.chosen.get("model"), policy=parent.chosen.get("policy")
    )
    found = {"start": parent.start(), "scarcity_price": case.scarcity_price}
    theirs = parent.config.market.model_copy(update=found)
    market, head = child.config.market, child.config.substation
    for key in _SHARED[:3]:
        if key in market.model_fields_set and getattr(market, key) != getattr(theirs, key):
            raise InputError(f"{child.path}: [market] {key} differs from its parent's: remove it")
    taken = {key: getattr(theirs, key) for key in _SHARED if key not in market.model_fields_set}
    taken["name"] = table.name
    # Only the opening bid is made at this price.
    opening = {} if head.trades else {"price": float(case.price.real.mean())}
    tables = {
        "market": market.model_copy(update=taken),
        "substation": head.model_copy(update=opening),
    }
    return replace(child, config=child.config.model_copy(update=tables))
