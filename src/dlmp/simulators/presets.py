"""Named grades of feeder and meter, from the test bench to the field."""

import cmath
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from dlmp.common.errors import InputError
from dlmp.common.text import quoted, suggestion
from dlmp.grid.participants import BidStep, FlexibleLoad, Generator, Storage
from dlmp.simulators.feeder import Feeder
from dlmp.simulators.loads import Steps, VoltageResponse
from dlmp.simulators.noise import Meters, random_stream
from dlmp.simulators.phased import PhasedFeeder
from dlmp.simulators.powerflow import PowerFlow
from dlmp.simulators.scenario import Scenario

_SOURCE_DROP_PU = (0.01, 0.03)
_SOURCE_X_TO_R = (3.0, 10.0)
# Load near unity power factor hardly drops the voltage across a reactance, however large.
_LEAST_ALIGNMENT = 0.4
_ROOFS_WITH_SOLAR = 0.5
_SOLAR_TO_LOAD = (0.1, 0.5)


@dataclass(frozen=True)
class Preset:
    """A grade of meters, and how realistic a feeder goes with it."""

    meters: Meters
    real_feeder: bool = True
    """A weak source, and loads that step and follow the voltage."""
    solar: bool = False


_PRECISE = Meters(
    voltage_transformer=0,
    current_transformer=0,
    ratio_limit=0.005,
    phase_limit=math.radians(20 / 60),
    spread=2,
)
_ROUGH = replace(_PRECISE, voltage_noise=1e-4, current_noise=1e-3)
_FIELD = replace(_ROUGH, clock_jitter=2e-3, dropout_share=0.06, absent_share=0.1)
PRESETS: Mapping[str, Preset] = {
    "bench": Preset(Meters(), real_feeder=False),
    "precise": Preset(_PRECISE),
    "rough": Preset(_ROUGH),
    "field": Preset(_FIELD, solar=True),
}


def with_preset(scenario: Scenario, name: str) -> Scenario:
    """The same market with a preset's source, loads, solar and meters in place of its own."""
    if name not in PRESETS:
        mend = suggestion(name, PRESETS, f"choose from {', '.join(PRESETS)}")
        raise InputError(f"{quoted(name)} is no preset: {mend}")
    preset = PRESETS[name]
    feeder = replace(_roofs(scenario, preset.solar), source_ohm=0j, source_mva=0j)
    # An unbalanced feeder's source is in its script.
    if preset.real_feeder and not isinstance(feeder, PhasedFeeder):
        ohm, mva = _source_ohm(feeder, scenario.seed), _nominal_purchase(scenario, feeder)
        feeder = replace(feeder, source_ohm=ohm, source_mva=mva)
    return replace(
        scenario,
        feeder=feeder,
        meters=preset.meters,
        steps=Steps() if preset.real_feeder else None,
        voltage_response=VoltageResponse() if preset.real_feeder else None,
    )


def with_solar(scenario: Scenario) -> Scenario:
    """Solar beside each generator, an inverter on each battery, and a bid from every other load.

    All of that may stand still, so a market that could keep its limits still can.
    """
    config = scenario.config

    def solar(unit: Generator) -> Generator:
        mw = unit.p_max_mw
        return Generator(
            id=f"{unit.id}-solar",
            bus=unit.bus,
            phases=unit.phases,
            connection=unit.connection,
            p_max_mw=mw,
            available_mw=0,
            q_min_mvar=round(-0.4 * mw, 6),
            q_max_mvar=round(0.4 * mw, 6),
            s_max_mva=round(0.85 * mw, 6),
        )

    def rated(unit: Storage) -> Storage:
        mw = max(unit.charge_max_mw, unit.discharge_max_mw)
        return replace(unit, q_min_mvar=-mw / 2, q_max_mvar=mw / 2, s_max_mva=mw)

    def bidding(unit: FlexibleLoad) -> FlexibleLoad:
        prices = scenario.price_profile.values
        step = BidStep(unit.desired_mw / 2, round(float(np.mean(prices)), 2))
        return replace(unit, bid_price=2 * max(prices), bid_steps=(step,), deadline=None)

    loads = [u if k % 2 else bidding(u) for k, u in enumerate(config.flexible_load)]
    tables = {
        "generator": (*config.generator, *map(solar, config.generator)),
        "storage": tuple(map(rated, config.storage)),
        "flexible_load": tuple(loads),
    }
    return replace(scenario, config=config.model_copy(update=tables))


def _roofs(scenario: Scenario, solar: bool) -> Feeder:
    """The feeder with solar at some of its unmetered loads, or at none."""
    random, buses = random_stream(scenario.seed, "roofs"), scenario.feeder.buses
    share = random.uniform(*_SOLAR_TO_LOAD, len(buses)) * solar
    share[random.random(len(buses)) > _ROOFS_WITH_SOLAR] = 0
    share[scenario.metered] = 0
    roofs = (
        replace(bus, solar_mw=part * max(bus.load_mva.real, 0))
        for bus, part in zip(buses, share.tolist(), strict=True)
    )
    return replace(scenario.feeder, buses=tuple(roofs))


def _source_ohm(feeder: Feeder, seed: int) -> complex:
    """The source's impedance, sized by the drop that the whole nominal load would cause."""
    random = random_stream(seed, "source")
    drop_pu, angle = random.uniform(*_SOURCE_DROP_PU), math.atan(random.uniform(*_SOURCE_X_TO_R))
    full = sum(complex(abs(b.load_mva.real), abs(b.load_mva.imag)) for b in feeder.buses)
    if not full:
        return 0j
    alignment = max(math.cos(angle - cmath.phase(full)), _LEAST_ALIGNMENT)
    return cmath.rect(drop_pu * feeder.buses[0].nominal_kv ** 2 / (abs(full) * alignment), angle)


def _nominal_purchase(scenario: Scenario, feeder: Feeder) -> complex:
    """The substation's power at nominal load and the first dispatch.

    Nominal load is near the day's peak, where a market's lower voltage limits are tightest. With
    the substation's voltage kept as it was there, they can still be met.
    """
    config = scenario.config
    power = {u.id: -complex(u.desired_mw, u.desired_mvar) for u in config.flexible_load}
    power |= scenario.initial
    injection = -np.array([[bus.load_mva for bus in feeder.buses]], complex)
    for unit in config.participants:
        injection[0, feeder.index[unit.bus]] += power.get(unit.id, 0)
    return complex(PowerFlow(feeder).solve(injection).substation[0])
