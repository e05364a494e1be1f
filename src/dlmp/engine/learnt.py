"""The grid model that a recording gives, as tables with standard errors."""

from collections.abc import Iterable, Sequence
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd

from dlmp.common.arrays import Complexes, Integers
from dlmp.common.errors import InputError, ModelError
from dlmp.common.flags import doubt_flag
from dlmp.common.text import Names, quoted, suggestion
from dlmp.common.times import duration_ns, from_ns
from dlmp.config import Config
from dlmp.engine.calibration import uncleared
from dlmp.engine.fit import fit_model
from dlmp.engine.safety_margin import FeederState
from dlmp.engine.validation import HEAVY_TAILS
from dlmp.grid.model import GridModel, Quantities
from dlmp.grid.nodes import Node, nodes_of
from dlmp.grid.topology import edges_of, series_ohms

# The rows of the largest table of sensitivities that is made without being asked for by bus.
_MOST_ROWS = 5_000_000
_AT_ONCE = 256


class LearntModel:
    """The model at a recording's last boundary.

    A standard error is the spread among other models that fit as well, and NaN if there are none.
    """

    def __init__(self, config: Config, paths: Sequence[Path]) -> None:
        *_, pipeline = uncleared(config, paths, model=None)
        try:
            estimator, usable, around = pipeline.last_inputs()
            fit = fit_model(estimator, usable, around)
        except ModelError as error:
            raise InputError(f"the recording gives no model: {error}") from None
        self._estimate = estimate = fit.estimate
        self._line_kv = {bus.id: bus.nominal_kv for bus in pipeline.config.buses}
        self._injection = FeederState.of(fit, duration_ns(config.market.period)).injection[None]
        # A model that spreads the unmetered load has it among its injections.
        spread = getattr(estimate.model, "allocation", None) is not None
        self._unmetered = np.zeros(1, complex) if spread else estimate.unmetered[-1:]
        self.time: datetime = from_ns(around.at_ns)
        """It rests on the samples before this."""
        self.doubts = (
            *(doubt_flag(doubt).reason for doubt in estimate.doubts),
            *(f"{device} is left out: {why}" for device, why in usable.left_out.items()),
        )
        """Reasons to trust it less than its standard errors suggest."""

    def impedance_table(self) -> pd.DataFrame:
        """The series impedance between neighbouring buses, in ohms at `to_bus`."""
        model = self._estimate.model
        if not (edges := edges_of(model)):
            raise InputError("this model has no impedances: ask for its sensitivity_table()")
        own = series_ohms(model, edges, self._line_kv)
        others = (series_ohms(draw, edges, self._line_kv) for draw in self._estimate.draws)
        ohms = np.array(list(own.values()), complex)
        errors = _errors(ohms, (np.array([each[key] for key in own]) for each in others))
        table = pd.DataFrame(
            [(edge.from_bus, edge.to_bus, phase) for edge, phase in own],
            columns=["from_bus", "to_bus", "phase"],
        ).assign(r_ohm=ohms.real, x_ohm=ohms.imag, r_ohm_se=errors.real, x_ohm_se=errors.imag)
        return self._without(table, "phase")

    def sensitivity_table(self, buses: Iterable[str] | None = None) -> pd.DataFrame:
        """How an injection at each node moves the purchase, the flows and the voltages.

        `buses` are those whose voltages are wanted, by default all. The slopes are those at the
        last measured powers.
        """
        model = self._estimate.model
        nodes, mask = nodes_of(model), getattr(model, "priced", None)
        at = np.arange(len(nodes)) if mask is None else np.flatnonzero(mask)
        watched = at if buses is None else _places(nodes, at, buses)
        names = [(f"substation_{part}", nodes[0].bus, "") for part in "pq"]
        names += [("voltage", nodes[k].bus, nodes[k].phase) for k in watched]
        names += [(f"line_{part}", line, "") for part in "pq" for line in model.lines]
        if len(names) * len(at) > _MOST_ROWS:
            raise InputError(f"that would be {len(names) * len(at):,} rows: give fewer buses")
        # Their places in `Quantities.stack`.
        lines = 2 + len(nodes) + np.arange(2 * len(model.lines))
        which = np.concatenate([[0, 1], 2 + watched, lines])
        try:
            slopes = self._slopes(model, which, at)
            errors = _errors(slopes, (self._slopes(d, which, at) for d in self._estimate.draws))
        except ModelError as error:
            raise InputError(f"the model has no slopes at the last powers: {error}") from None
        table = pd.DataFrame(names, columns=["kind", "element", "phase"]).merge(
            pd.DataFrame([nodes[k] for k in at], columns=["at_bus", "at_phase"]), how="cross"
        )
        table = table.assign(
            per_mw=slopes.real, per_mvar=slopes.imag, per_mw_se=errors.real, per_mvar_se=errors.imag
        )
        return self._without(table, "phase", "at_phase")

    def _slopes(self, model: GridModel, which: Integers, at: Integers) -> Complexes:
        point, parts = model.solve(self._injection, self._unmetered), []
        for some in np.array_split(which, len(which) // _AT_ONCE + 1):
            picks = np.equal.outer(some, np.arange(2 + len(model.buses) + 2 * len(model.lines)))
            weights = Quantities.unstack(picks[None].astype(float), len(model.buses))
            parts.append(point.gradient(weights)[0][:, at])
        return np.concatenate(parts).ravel()

    def _without(self, table: pd.DataFrame, *phases: str) -> pd.DataFrame:
        by_phase = getattr(self._estimate.model, "phases", ())
        return table if by_phase else table.drop(columns=list(phases))


def _places(nodes: Sequence[Node], among: Integers, buses: Iterable[str]) -> Integers:
    known, wanted = dict.fromkeys(nodes[k].bus for k in among), set()
    finder = Names(known)
    for bus in [buses] if isinstance(buses, str) else buses:
        if (name := finder.find(str(bus))) is None:
            hint = suggestion(str(bus), known, "name one that it prices")
            raise InputError(f"the model has no bus {quoted(bus)}: {hint}")
        wanted.add(name)
    return np.array([k for k in among if nodes[k].bus in wanted], np.int64)


def _errors(best: Complexes, draws: Iterable[Complexes]) -> Complexes:
    """Of the real parts + j of the imaginary ones, widened as a price's are."""
    squares, count = np.zeros((2, len(best))), 0
    for draw in draws:
        squares += [(draw - best).real ** 2, (draw - best).imag ** 2]
        count += 1
    real, imaginary = HEAVY_TAILS * np.sqrt(squares / count) if count else squares + np.nan
    return np.asarray(real + 1j * imaginary)
