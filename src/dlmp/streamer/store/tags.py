"""The types that may be stored, each under a tag that never changes.

A class may move or be renamed freely. A new field needs a default, and a field that is renamed
or removed needs an entry in `OLD_FIELDS`.
"""

from dlmp.estimators.changes.foresight import Foresight
from dlmp.estimators.circuit import Circuit
from dlmp.estimators.forecast import Habits, Record
from dlmp.estimators.linear import LinearModel
from dlmp.estimators.window import Window
from dlmp.market.case import Case, ForecastErrors, Limit
from dlmp.market.clearing import Clearing, Dispatch, Flag, LimitState, Prices, Quality
from dlmp.market.hierarchy.quotes import Boundary, Quote, Side
from dlmp.market.network.models import Ac, LinDistFlow, Socp
from dlmp.market.network.network import Branch, Bus, Network, Unit
from dlmp.market.participants import CostStep, FlexibleLoad, Generator, Storage
from dlmp.streamer.basis import Basis
from dlmp.streamer.book import Bid, Carried
from dlmp.streamer.decider import Held
from dlmp.streamer.loads import Measured, Memory
from dlmp.streamer.own_power import Expected
from dlmp.streamer.pipeline import PipelineState
from dlmp.streamer.store.checkpoint import Checkpoint
from dlmp.streamer.tracker import Findings

# Each type, its tag, and the module path by which version 1 of the format named it.
_STORED: tuple[tuple[type, str, str | None], ...] = (
    (Ac, "ac", "market.network.models:Ac"),
    (Basis, "assessment", "streamer.basis:Basis"),
    (Bid, "bid", "streamer.book:Bid"),
    (Boundary, "boundary", "market.hierarchy.quotes:Boundary"),
    (Branch, "branch", "market.network.network:Branch"),
    (Bus, "bus", "market.network.network:Bus"),
    (Case, "case", "market.case:Case"),
    (Checkpoint, "checkpoint", "streamer.live.recovery:Checkpoint"),
    (Circuit, "circuit", "estimators.circuit:Circuit"),
    (Clearing, "clearing", "market.clearing:Clearing"),
    (CostStep, "cost step", "market.participants:CostStep"),
    (Habits, "daily profile", "estimators.forecast:Habits"),
    (Dispatch, "dispatch", "market.clearing:Dispatch"),
    (Carried, "energy state", "streamer.book:Carried"),
    (Record, "error record", "estimators.forecast:Record"),
    (Findings, "findings", "streamer.tracker:Findings"),
    (Flag, "flag", "market.clearing:Flag"),
    (FlexibleLoad, "flexible load", "market.participants:FlexibleLoad"),
    (ForecastErrors, "forecast errors", "market.case:ForecastErrors"),
    (Generator, "generator", "market.participants:Generator"),
    (Held, "last model", "streamer.decider:Held"),
    (Limit, "limit", "market.case:Limit"),
    (LimitState, "limit state", "market.clearing:LimitState"),
    (LinDistFlow, "lindistflow", "market.network.models:LinDistFlow"),
    (LinearModel, "linear model", "estimators.linear:LinearModel"),
    (Memory, "load history", "streamer.loads:Memory"),
    (Measured, "measured load", "streamer.loads:Measured"),
    (Network, "network", "market.network.network:Network"),
    (Unit, "network unit", "market.network.network:Unit"),
    (PipelineState, "pipeline state", "streamer.pipeline:PipelineState"),
    (Foresight, "prediction error", "estimators.changes.foresight:Foresight"),
    (Prices, "prices", "market.clearing:Prices"),
    (Quality, "quality", "market.clearing:Quality"),
    (Quote, "quote", "market.hierarchy.quotes:Quote"),
    (Expected, "setpoint history", "streamer.own_power:Expected"),
    (Socp, "socp", "market.network.models:Socp"),
    (Storage, "storage", "market.participants:Storage"),
    (Side, "tie side", "market.hierarchy.quotes:Side"),
    (Window, "window", "estimators.window:Window"),
)
TAGS = {kind: tag for kind, tag, _ in _STORED}
TYPES = {tag: kind for kind, tag, _ in _STORED} | {
    f"dlmp.{path}": kind for kind, _, path in _STORED if path
}
OLD_FIELDS: dict[type, dict[str, str | None]] = {Held: {"vagueness": None}}
"""Each stored field's present name, or None if it is no longer needed."""
