"""The types that may be stored, each under a tag that never changes.

A class may move or be renamed freely. A new field needs a default, and a field that is renamed
or removed needs an entry in `OLD_FIELDS`.
"""

from dlmp.common.flags import Flag, Quality
from dlmp.daemon.store.checkpoint import Checkpoint
from dlmp.engine.assessment import Assessment
from dlmp.engine.bid_book import Bid, EnergyState
from dlmp.engine.device_status import DeviceStatus
from dlmp.engine.findings import Findings
from dlmp.engine.load_forecast import LoadHistory, MeasuredLoad
from dlmp.engine.participant_power import SetpointHistory
from dlmp.engine.state import LastModel, PipelineState
from dlmp.engine.trace import Circumstances
from dlmp.estimators.changes.prediction_error import PredictionError
from dlmp.estimators.forecast import DailyProfile, ErrorRecord
from dlmp.estimators.window import Window
from dlmp.grid.allocation import Allocation
from dlmp.grid.circuit import Circuit
from dlmp.grid.limits import Limit
from dlmp.grid.linear import LinearModel
from dlmp.grid.multiphase import Adjustables, Conductors, Elements, Legs, MultiphaseNetwork, Tap
from dlmp.grid.multiphase_model import MultiphaseModel
from dlmp.grid.network import Branch, Bus, Network, Unit
from dlmp.grid.participants import BidStep, CostStep, FlexibleLoad, Generator, Storage
from dlmp.market.case import Case, ForecastErrors
from dlmp.market.clearing import Clearing, Dispatch, LimitState, Prices
from dlmp.market.hierarchy.quotes import Boundary, Quote, Side
from dlmp.market.network.models import Ac, LinDistFlow, Socp
from dlmp.streamer.align.supply import Outage

# Each type, its tag, and the module path by which version 1 of the format named it.
_STORED: tuple[tuple[type, str, str | None], ...] = (
    (Ac, "ac", "market.network.models:Ac"),
    (Adjustables, "adjustables", None),
    (Allocation, "allocation", None),
    (Assessment, "assessment", "streamer.basis:Basis"),
    (Bid, "bid", "streamer.book:Bid"),
    (BidStep, "bid step", None),
    (Boundary, "boundary", "market.hierarchy.quotes:Boundary"),
    (Branch, "branch", "market.network.network:Branch"),
    (Bus, "bus", "market.network.network:Bus"),
    (Case, "case", "market.case:Case"),
    (Checkpoint, "checkpoint", "streamer.live.recovery:Checkpoint"),
    (Circuit, "circuit", "estimators.circuit:Circuit"),
    (Circumstances, "circumstances", None),
    (Clearing, "clearing", "market.clearing:Clearing"),
    (Conductors, "conductors", None),
    (CostStep, "cost step", "market.participants:CostStep"),
    (DailyProfile, "daily profile", "estimators.forecast:Habits"),
    (DeviceStatus, "device status", None),
    (Dispatch, "dispatch", "market.clearing:Dispatch"),
    (Elements, "elements", None),
    (EnergyState, "energy state", "streamer.book:Carried"),
    (ErrorRecord, "error record", "estimators.forecast:Record"),
    (Findings, "findings", "streamer.tracker:Findings"),
    (Flag, "flag", "market.clearing:Flag"),
    (FlexibleLoad, "flexible load", "market.participants:FlexibleLoad"),
    (ForecastErrors, "forecast errors", "market.case:ForecastErrors"),
    (Generator, "generator", "market.participants:Generator"),
    (LastModel, "last model", "streamer.decider:Held"),
    (Legs, "legs", None),
    (Limit, "limit", "market.case:Limit"),
    (LimitState, "limit state", "market.clearing:LimitState"),
    (LinDistFlow, "lindistflow", "market.network.models:LinDistFlow"),
    (LinearModel, "linear model", "estimators.linear:LinearModel"),
    (LoadHistory, "load history", "streamer.loads:Memory"),
    (MeasuredLoad, "measured load", "streamer.loads:Measured"),
    (MultiphaseModel, "multiphase model", None),
    (MultiphaseNetwork, "multiphase network", None),
    (Network, "network", "market.network.network:Network"),
    (Unit, "network unit", "market.network.network:Unit"),
    (Outage, "outage", None),
    (PipelineState, "pipeline state", "streamer.pipeline:PipelineState"),
    (PredictionError, "prediction error", "estimators.changes.foresight:Foresight"),
    (Prices, "prices", "market.clearing:Prices"),
    (Quality, "quality", "market.clearing:Quality"),
    (Quote, "quote", "market.hierarchy.quotes:Quote"),
    (SetpointHistory, "setpoint history", "streamer.own_power:Expected"),
    (Socp, "socp", "market.network.models:Socp"),
    (Storage, "storage", "market.participants:Storage"),
    (Tap, "tap", None),
    (Side, "tie side", "market.hierarchy.quotes:Side"),
    (Window, "window", "estimators.window:Window"),
)
TAGS = {kind: tag for kind, tag, _ in _STORED}
TYPES = {tag: kind for kind, tag, _ in _STORED} | {
    f"dlmp.{path}": kind for kind, _, path in _STORED if path
}
APART = (Adjustables, Conductors, Elements, Legs, Network)
"""Large, and the same from one clearing to the next."""
OLD_FIELDS: dict[type, dict[str, str | None]] = {
    Assessment: {"restrained": "partial_moves", "trims": "corrections"},
    LastModel: {"vagueness": None, "restrained": "moved_partly", "foresight": "prediction_error"},
    LoadHistory: {"habits": "profile"},
    PipelineState: {"held": "last_model", "expected": "setpoints", "memory": "loads"},
}
"""Each stored field's present name, or None if it is no longer needed."""
