"""All that lasts from one clearing to the next, as one value."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from dlmp.common.arrays import Complexes
from dlmp.common.flags import Quality
from dlmp.common.times import to_ns
from dlmp.engine.assessment import Decision
from dlmp.engine.bid_book import BidBook, EnergyState
from dlmp.engine.findings import Findings
from dlmp.engine.fit import Fit
from dlmp.engine.hierarchy.member import LastAward
from dlmp.engine.load_forecast import LoadHistory, MeasuredLoad
from dlmp.engine.participant_power import SetpointHistory
from dlmp.estimators.changes.prediction_error import PredictionError
from dlmp.grid.model import GridModel
from dlmp.grid.nodes import Node, nodes_of, shares_to_ground
from dlmp.market.case import Case
from dlmp.market.price_errors import net_injection


@dataclass(frozen=True, eq=False, kw_only=True)
class LastModel:
    """The last model that passed validation, with the loads that it saw."""

    fitted_ns: int
    model: GridModel
    moved_partly: bool
    """Whether it was too unsure to make its own move in full."""
    scarce: bool
    """Whether it found a limit that could not be met, and so dispatched all relief."""
    measured: MeasuredLoad
    prediction_error: PredictionError | None = None
    """How well it can tell what its own dispatch will do."""

    @classmethod
    def of(cls, fit: Fit, measured: MeasuredLoad, decision: Decision) -> Self:
        case, estimate, error = decision.case, fit.estimate, None
        metered, nodes = nodes_of(fit.window), nodes_of(case)
        # A circuit by phase has further nodes, all of them made up of the metered ones.
        circuit = getattr(estimate.model, "feed", None) is not None
        if estimate.draws and (circuit if fit.window.phases else metered == nodes):
            shares = _to_ground(nodes, metered)
            units = abs(shares[case.connections.node]).sum(axis=0) > 0
            planned = net_injection(case, decision.clearing)[0] @ shares
            error = PredictionError.of(estimate, fit.window, planned, units)
        return cls(
            fitted_ns=to_ns(case.start),
            model=estimate.model,
            moved_partly=bool(decision.assessment.partial_moves),
            scarce=decision.clearing.quality() is Quality.SCARCITY,
            measured=measured.thinned(),
            prediction_error=error,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class PipelineState:
    """What a pipeline needs to go on, apart from its inputs: samples, schedule and bid book."""

    done_ns: int | None = None
    """Every boundary up to this instant has been cleared."""
    findings: Findings = field(default_factory=Findings)
    last_model: LastModel | None = None
    setpoints: SetpointHistory = field(default_factory=SetpointHistory)
    loads: LoadHistory
    energy: EnergyState = field(default_factory=EnergyState)
    award: LastAward | None = None

    def with_model(
        self, fit: Fit, measured: MeasuredLoad, decision: Decision, loads: LoadHistory
    ) -> Self:
        """The state once a fresh model has cleared. Only a validated one may later stand in."""
        last = LastModel.of(fit, measured, decision) if fit.estimate.validated else self.last_model
        return replace(self, last_model=last, loads=loads)

    def withdrawn(self, stood: Mapping[str, float], book: BidBook, period_ns: int) -> Self:
        """The state if some of the last setpoints stood for only a share of their period."""
        start_ns = self.energy.cleared_ns or 0
        energy, change = dict(self.energy.energy_mwh), dict(self.energy.change_mwh)
        cut = {name: share for name, share in stood.items() if share < 1}
        for name in cut.keys() & change.keys():
            energy[name] -= (1 - cut[name]) * change[name]
            # The book adds to a report the change that was still to come, which now ends early.
            report = book.reports[name].energy(start_ns, start_ns + period_ns)
            gone = (report[0] - start_ns) / period_ns if report else 0
            change[name] *= (cut[name] - gone) / (1 - gone) if gone < cut[name] else 0
        return replace(
            self,
            energy=replace(self.energy, energy_mwh=energy, change_mwh=change),
            setpoints=self.setpoints.without(cut, start_ns),
        )

    def unsent(self, case: Case) -> Self:
        """The state if the setpoints of the case just cleared are never sent."""
        # No step of dispatch will come, in which to look for a switching.
        last = self.last_model and replace(self.last_model, prediction_error=None)
        energy = EnergyState(cleared_ns=self.energy.cleared_ns, energy_mwh=dict(case.energy_mwh))
        return replace(self, last_model=last, energy=energy, setpoints=self.setpoints.idle(case))

    def after(self, decision: Decision, award: LastAward | None, followed: bool) -> Self:
        """The state once a decision is final. `followed` is whether its setpoints are in time."""
        case, clearing = decision.case, decision.published
        energy = EnergyState.after(clearing, case.energy_mwh, followed)
        setpoints = self.setpoints.after(case, clearing)
        return replace(self, setpoints=setpoints, energy=energy, award=award)


def _to_ground(nodes: Sequence[Node], metered: Sequence[Node]) -> Complexes:
    """(nodes, metered): how the devices see the power at each node."""
    place, shares = (
        {node: k for k, node in enumerate(metered)},
        np.zeros((len(nodes), len(metered)), complex),
    )
    for row, (bus, phase) in zip(shares, nodes, strict=True):
        for own, share in shares_to_ground(phase).items():
            if (column := place.get(Node(bus, own))) is not None:
                row[column] = share
    return shares
