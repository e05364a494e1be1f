"""The policies `chance-constrained` and `lpv`."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from dlmp.common.arrays import Reals
from dlmp.common.errors import InputError
from dlmp.common.flags import Cause, Flag
from dlmp.grid.model import GridModel
from dlmp.grid.network_model import network_equations
from dlmp.grid.participants import Generator, Participant
from dlmp.market.blocks import usual_blocks
from dlmp.market.case import Case
from dlmp.market.chance.balancing import Balancers
from dlmp.market.chance.columns import RiskPrices
from dlmp.market.chance.lines import parent_columns, with_polygons
from dlmp.market.chance.margins import ChanceMargins
from dlmp.market.chance.settings import ChanceSettings
from dlmp.market.chance.spread import UNMETERED, Spread, spread_of
from dlmp.market.clearing import Clearing
from dlmp.market.policy import Solve, solve_alone
from dlmp.market.settings import require_known

# Nobody is asked to balance unknown errors, or pays for them.
_NOTHING = ("participation", "payment_balancing", "charge_variability")


class ChanceConstrained:
    """The least expected cost at which each limit holds with its chosen probability."""

    Settings = ChanceSettings
    table = "chance-constrained"

    def __init__(self, settings: ChanceSettings | None = None) -> None:
        self.settings = settings or ChanceSettings()
        self.uses_errors = self.settings.learns

    def check(self, buses: Collection[str], participants: Sequence[Participant]) -> None:
        settings, table = self.settings, f"[policy.{self.table}]"
        places = [*buses, UNMETERED]
        generators = [unit.id for unit in participants if isinstance(unit, Generator)]
        require_known(f"{table} sigma_mw", settings.sigma_mw, "bus", places)
        if settings.covariance is not None:
            require_known(f"{table} covariance", settings.covariance.buses, "bus", places)
        for key in ("shares", "balancing_cost"):
            require_known(f"{table} {key}", getattr(settings, key), "generator", generators)

    def tie_flags(self, children: Mapping[str, Sequence[str]]) -> tuple[Flag, ...]:
        """No bid tells of a child's errors, and `sigma_share` is of our own loads alone."""
        settings = self.settings
        named = settings.covariance.buses if settings.covariance else settings.sigma_mw
        return tuple(
            Cause.TIE_ERRORS_UNKNOWN.flag(operator=child, bus=bus)
            for child, buses in children.items()
            for bus in buses
            if bus not in named and not settings.learns
        )

    def clear(self, case: Case, model: GridModel) -> Clearing:
        return self.clear_with(case, model, solve_alone)

    def clear_with(self, case: Case, model: GridModel, solve: Solve) -> Clearing:
        settings, known = self.settings, network_equations(model)
        if not case.upstream and known and known.network.slacks > 1:
            raise InputError(
                "generators cannot balance errors across several slack buses: "
                "give [substation] a price"
            )
        if (spread := spread_of(case, settings)) is not None:
            if settings.flow_risk != "off" if settings.polygon is None else settings.polygon:
                case, model = with_polygons(case, model)
            return self._clear(case, model, spread, settings, solve)
        sources = 2 * (len(case.buses) + 1)
        flag = Cause.NO_FORECAST_ERRORS.flag()
        none = Spread(np.zeros((1, sources)), np.zeros((case.periods, sources)), (flag,))
        off = ChanceSettings(generation_risk="off", voltage_risk="off", flow_risk="off")
        clearing = self._clear(case, model, none, off, solve)
        prices, dispatch = clearing.prices, clearing.dispatch
        return replace(
            clearing,
            prices=replace(prices, extra=_unknown(**prices.extra) | parent_columns(model, prices)),
            dispatch=replace(dispatch, extra=_unknown(**dispatch.extra)),
        )

    def _bus_columns(self, risk: RiskPrices) -> dict[str, Reals]:
        return risk.bus_columns()

    def _clear(
        self, case: Case, model: GridModel, spread: Spread, settings: ChanceSettings, solve: Solve
    ) -> Clearing:
        balancers = Balancers(case, settings, spread)
        margins = ChanceMargins(settings, spread, balancers, bool(network_equations(model)))
        clearing, solution = solve(case, model, usual_blocks(case, balancers), margins)

        risk, prices, dispatch = RiskPrices(margins, solution), clearing.prices, clearing.dispatch
        others = ((0, 0), (0, len(dispatch.participants) - balancers.connections.units))
        own = {name: np.pad(column, others) for name, column in risk.generator_columns().items()}
        figures = {"substation_participation": float(risk.shares[0, -1])}
        return replace(
            clearing,
            prices=replace(prices, extra=self._bus_columns(risk) | parent_columns(model, prices)),
            dispatch=replace(dispatch, extra=own),
            figures={**clearing.figures, **figures},
        ).flagged(*spread.flags)


class Lpv(ChanceConstrained):
    """The same clearing, with the price of each bus's variability and the charge for it."""

    def _bus_columns(self, risk: RiskPrices) -> dict[str, Reals]:
        return risk.bus_columns() | risk.variability_columns()


def _unknown(**columns: Reals) -> dict[str, Reals]:
    return {
        name: np.full_like(column, 0 if name in _NOTHING else np.nan)
        for name, column in columns.items()
    }
