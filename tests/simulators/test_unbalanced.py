"""Unbalanced worlds, against plain OpenDSS sessions that use none of the simulator's code."""

import ast
import re
import subprocess
import sys
from dataclasses import replace
from datetime import timedelta
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dlmp.cli import main
from dlmp.common.times import to_ns
from dlmp.files.networks.opendss import read_opendss
from dlmp.grid.nodes import nodes_of
from dlmp.simulators.choices import Unbalanced, chosen_scenario
from dlmp.simulators.faults import Fault
from dlmp.simulators.loop import Loop
from dlmp.simulators.noise import Jitter, Meters, Upstream
from dlmp.simulators.opendss import inventory
from dlmp.simulators.phased import PhasedFlow
from dlmp.simulators.scenario import START, Profile
from dlmp.simulators.smart_meters import SmartMeters
from dlmp.simulators.truth import true_clearing
from dlmp.simulators.world import MINUTE_NS, World
from dlmp.simulators.wrong_file import PLANTS, FileErrors
from dlmp.streamer.frames import Frames

pytestmark = pytest.mark.slow

LANE = Path(__file__).parents[2] / "examples" / "lane.dss"
EXACT = SmartMeters(share=1, gap_share=0, power_error=0, voltage_error=0, noise=0, minutes=5)
SESSION = """
import sys
sys.modules["pandas"] = None
import opendssdirect as dss
dss.Text.Commands(sys.stdin.read())
found = {"volts": dict(zip(dss.Circuit.YNodeOrder(), zip(*[iter(dss.Circuit.YNodeVArray())] * 2)))}
for name in dss.Circuit.AllElementNames():
    dss.Circuit.SetActiveElement(name)
    if name.startswith(("Load", "Line", "Transformer")) and dss.CktElement.Enabled():
        found[name.lower()] = dss.CktElement.Powers()
print(found)
"""


@cache
def planted():
    """A pilot with every fault, and nothing random in it."""
    own = Unbalanced(
        kind="rural", pilot=True, errors=FileErrors(planted=PLANTS), smart_meters=EXACT
    )
    scenario = chosen_scenario(seed=2, buses=24, noise=False, unbalanced=own)
    return replace(scenario, jitter=Jitter(size=0), load_profile=Profile((1.0,)))


@cache
def session():
    """The true script with its own loads, and the first dispatch as generators."""
    scenario = planted()
    commands = [scenario.feeder.script, "BatchEdit Load..* vminpu=0.5 vmaxpu=1.5"]
    for unit in scenario.config.generator:
        kva, nodes = 1e3 * scenario.initial[unit.id], [str("abc".index(p) + 1) for p in unit.phases]
        commands.append(
            f"New Generator.{unit.id} bus1={unit.bus}.{'.'.join(nodes)} phases={len(nodes)} "
            f"kv={24.9 if len(nodes) == 3 else 14.4} kw={kva.real} kvar={kva.imag} vmaxpu=1.5 "
            "vminpu=0.5"
        )
    text = "\n".join([*commands, "Set Tolerance=1e-10 MaxIterations=100", "Solve"])
    done = subprocess.run(
        [sys.executable, "-c", SESSION], input=text, capture_output=True, text=True, check=True
    )
    found = ast.literal_eval(done.stdout)
    volts = {name.lower(): complex(*pair) for name, pair in found.pop("volts").items()}
    return volts, {name: np.array(own).view(complex) for name, own in found.items()}


def advanced(scenario, minutes, step_minutes=None):
    world = World(scenario)
    end_ns = world.time_ns + minutes * MINUTE_NS
    return world, Frames.join(list(world.run(end_ns, (step_minutes or minutes) * MINUTE_NS)))


def test_frames_are_what_opendss_finds_on_the_true_script():
    scenario, (volts, kva) = planted(), session()
    _, frames = advanced(scenario, 1)
    (line,) = scenario.config.line
    for meter, (v, v_ang, i, i_ang) in zip(scenario.config.meters, frames.values, strict=False):
        phase, bus = "abc".index(meter.phase), line.from_bus if meter.on_line else meter.element
        assert v * np.exp(1j * np.radians(v_ang)) == pytest.approx(volts[f"{bus}.{phase + 1}"])
        power = v * i * np.exp(1j * np.radians(v_ang - i_ang)) / 1e3
        if meter.on_line:
            assert power == pytest.approx(kva[f"line.{line.id}"][phase], rel=1e-5)
        elif bus == "station":
            assert power == pytest.approx(-kva["transformer.sub"][4 + phase], rel=1e-5)


def test_smart_meters_read_each_load_and_keep_the_files_label_of_a_wrong_phase():
    scenario, (volts, kva) = planted(), session()
    read = dict(advanced(scenario, 5)[0].reports())
    for name in (name for name in kva if name.startswith("load.")):
        own = [row.power for meter, row in read.items() if f"load.{meter.bus}" == name]
        assert 1e3 * sum(own) == pytest.approx(kva[name].sum(), rel=1e-5)
    for name, power in scenario.initial.items():
        assert sum(r.power for m, r in read.items() if m.bus == name) == pytest.approx(-power)
    (wrong,) = (each for each in scenario.differences if each.kind == "phase")
    bus, phase = wrong.true.split(".")
    reading = read[tuple(wrong.in_file.split("."))]
    assert reading.volts == pytest.approx(abs(volts[f"{bus}.{'abc'.index(phase) + 1}"]))
    assert (bus, phase) not in read


def test_the_planted_faults_are_in_the_truth_and_not_in_the_file():
    scenario, (volts, kva) = planted(), session()
    listed = {(each.kind, each.true): each for each in scenario.differences if each.planted}
    assert abs(kva[listed["switch", "open"].element]).max() < 1e-3
    assert abs(kva[listed["switch", "closed"].element]).max() > 10
    (tap,) = (each for each in listed.values() if each.kind == "tap")
    name = tap.element.removeprefix("transformer.")
    ends = re.search(rf"\.{name} .*buses=\[(\S+) (\S+)\]", scenario.feeder.filed).groups()
    steps = (abs(volts[ends[1]] / volts[ends[0]]) - 1) / 0.00625
    assert steps == pytest.approx(tap.true, abs=0.1)
    filed = float(re.search(rf'{name}" wdg=2 tap=(\S+)', scenario.feeder.filed)[1])
    assert (filed - 1) / 0.00625 == pytest.approx(tap.in_file)
    assert abs(tap.true - tap.in_file) >= 2
    off = f'{listed["capacitor", "off"].element}" enabled=no'
    assert (off in scenario.feeder.script, off in scenario.feeder.filed) == (True, False)


def test_each_load_and_length_is_near_the_files_own_and_every_regulator_is_held():
    filed, true = (inventory(s) for s in (planted().feeder.filed, planted().feeder.script))
    stated = re.findall(r"New Load\.\S+ .* kw=(\S+)", planted().feeder.filed)
    loads = np.log([n.kva.real / float(kw) for n, kw in zip(true.loads, stated, strict=True)])
    lengths = np.log([a.length / b.length for a, b in zip(true.lines, filed.lines, strict=True)])
    assert (loads.std(), lengths.std()) == pytest.approx((0.3, 0.2), rel=0.35)
    assert len(re.findall(r"wdg=2 tap=", planted().feeder.filed)) == len(true.regulators) == 6


def test_true_prices_are_opendss_differences_of_the_purchase_and_the_binding_limits():
    scenario = planted()
    clearing, feeder = true_clearing(scenario, START, periods=1), scenario.feeder
    state, prices = clearing.grid, clearing.prices
    binding = np.flatnonzero(abs(state.shadow_price[0]) > 1e-3)
    assert len(binding)
    injection = -scenario.expected_load(scenario.period_starts(START, 1))
    feeder.injected(scenario.config.participants, clearing.dispatch.power, injection)
    at = [feeder.index[f"{b}.{p}"] for b, p in zip(prices.buses, prices.phases, strict=True)]
    nudged = np.tile(injection, (2, len(at), 1))
    nudged[:, range(len(at)), at] += [[-1e-3], [1e-3]]
    flows = PhasedFlow(feeder, scenario.config.meters).solve(nudged.reshape(2 * len(at), -1))
    cost = prices.energy[0, 0] * flows.substation.real
    meters = [meter.node for meter in scenario.config.meters]
    for k in binding:
        limit = state.limits[k]
        if limit.kind == "voltage":
            value = abs(flows.voltage[:, feeder.index[f"{limit.element}.{limit.phase}"]])
        else:
            value = abs(flows.metered[1][:, meters.index((limit.element, limit.phase))])
            value /= limit.amperes
        upper = abs(value.mean() - limit.upper) < abs(value.mean() - limit.lower)
        assert value.mean() == pytest.approx(limit.upper if upper else limit.lower, rel=1e-4)
        cost += abs(state.shadow_price[0, k]) * value * (1 if upper else -1)
    more, less = cost.reshape(2, -1)
    assert prices.price_p[0] == pytest.approx((more - less) / 2e-3, abs=5e-3)


def test_a_regulator_steps_its_own_phase_whatever_the_steps_of_the_run():
    own = Unbalanced(kind="suburban", stepping=timedelta(hours=1))
    scenario = chosen_scenario(seed=1, buses=16, rate=1 / 60, unbalanced=own)
    event, regulators = scenario.events[0], scenario.feeder.regulators
    ((name, tap),) = event.taps.items()
    minutes = 1 + (to_ns(event.time) - to_ns(START)) // MINUTE_NS
    _, frames = advanced(scenario, minutes + 1, 1)
    assert frames.values == pytest.approx(advanced(scenario, minutes + 1)[1].values, abs=1e-3)
    _, steady = advanced(replace(scenario, events=()), minutes + 1)
    moved = (frames.values[:, 0] / steady.values[:, 0] - 1).reshape(minutes + 1, -1)
    step = tap - next(r.tap for r in regulators if r.transformer == name)
    wanted = [
        step * (meter.phase == name[-1] and meter.element != "station")
        for meter in scenario.config.meters
        if meter.element != "works"
    ]
    fed = [meter.element != "works" for meter in scenario.config.meters]
    assert moved[-1, fed] == pytest.approx(wanted, abs=1e-3)
    assert abs(moved[:-1]).max() < 1e-7


def test_smart_meters_are_missing_gapped_and_late_as_set():
    settings = SmartMeters(minutes=5, share=0.5, gap_share=0.2, late_minutes=20)
    world = World(replace(planted(), smart_meters=settings, frames_per_second=1 / 60))
    delays = []
    for _ in world.run(world.time_ns + 60 * MINUTE_NS):
        delays += [(world.time_ns - row.end_ns) / MINUTE_NS for _, row in world.reports()]
    assert (min(delays), max(delays)) == (11, 20)
    taken = world.smart_meters.taken
    meters = {meter for meter, _ in taken}
    assert len(taken) / (12 * len(meters)) == pytest.approx(0.8, abs=0.06)
    loaded = {bus.id for bus in planted().feeder.buses if bus.load_mva}
    assert len({meter.bus for meter in meters} & loaded) == round(len(loaded) / 2)


def test_the_phases_of_a_device_share_its_clock_its_dropouts_and_its_faults():
    meters = replace(Meters.perfect(), clock_jitter=0.01, dropout_share=0.3)
    scenario = replace(planted(), meters=meters, upstream=Upstream.steady())
    silent = scenario.config.devices[1]
    _, frames = advanced(scenario.with_faults(Fault("silent", (silent,))), 5)
    names = np.array(frames.devices)[frames.device]
    assert not any(name.startswith(f"{silent}.") for name in names)
    a, b = (frames.values[names == f"pmustation.{phase}", 1] for phase in "ab")
    assert 0 < len(a) == len(b) < 60
    assert np.ptp(a) > 0.5 > 1e-6 > np.ptp((a - b) % 360)


def test_a_market_with_no_file_has_true_prices_at_its_devices_alone():
    scenario = chosen_scenario(buses=16, unbalanced=Unbalanced(kind="low-voltage"))
    metered = {meter.node for meter in scenario.config.meters if not meter.on_line}
    assert set(nodes_of(true_clearing(scenario, START, periods=1).prices)) == metered


def test_participants_of_a_pilot_follow_a_market_that_is_sent_its_smart_meters():
    scenario = replace(planted(), jitter=Jitter(), meters=Meters())
    loop = Loop(scenario, timedelta(minutes=16))
    (step,) = loop.steps()
    assert len(loop.pipeline.schedule.readings.rows) > len(scenario.config.generator)
    assert loop.world.truth.power[-1] == pytest.approx(
        step.result.clearing.dispatch.power[0], abs=1e-6
    )
    assert loop.world.truth.power[-1] != pytest.approx(step.truth.power[-1], abs=1e-3)


def simulate(*args):
    with pytest.raises(SystemExit) as stop:
        main(["simulate", *map(str, args)])
    return stop.value.code


@pytest.mark.parametrize(
    "feeder", [("--network", LANE), ("--feeder", "low-voltage", "--buses", 16)]
)
def test_a_written_pilot_prices_every_bus_and_its_powers_add_up(tmp_path, feeder):
    assert simulate(*feeder, "--pilot", "--hours", 0.25, "--rate", 0.05, "--out", tmp_path) == 0
    columns = {path.name: path.read_text().partition("\n")[0] for path in tmp_path.glob("*.csv")}
    assert columns == {
        "expected.csv": "cleared_at,period_start,bus,phase,price_p,price_q",
        "faults.csv": "kind,element,in_file,true,planted",
        "forecast.csv": "time,name,phase,p_mw,q_mvar",
        "meters.csv": "time,name,phase,p_kw,q_kvar,v_mag",
        "spot.csv": "time,price",
    }
    expected, rows = (pd.read_csv(tmp_path / name) for name in ("expected.csv", "recording.csv.gz"))
    network = read_opendss(tmp_path / "network.dss")
    assert set(expected.bus) == set(network.conductors.bus) - {"grid"}
    assert set(expected.phase) == set("abc")
    assert expected.price_p.max() > expected.price_p.min() + 0.5
    head = rows.query("device == 'pmustation'")
    bought = 1e-6 * head.v_mag * head.i_mag * np.cos(np.radians(head.v_ang - head.i_ang))
    made = (
        -pd.read_csv(tmp_path / "meters.csv").query("name.str.startswith('der')").p_kw.sum() / 1e3
    )
    load = pd.read_csv(tmp_path / "forecast.csv").query("time == time.min()").p_mw.sum()
    assert 3 * bought.mean() + made == pytest.approx(load, rel=0.05)


@pytest.mark.parametrize(
    ("args", "said"),
    [
        ("--feeder urban", "no kind of feeder"),
        ("--feeder rural --plant tap", "--plant goes with --pilot"),
        ("--stepping", "needs a random --feeder"),
        ("--pilot --plant fuse", "no fault of a file"),
        ("--pilot --meter-minutes 7", "5, 6, 10"),
        ("--pilot --meter-share nan", "from 0 to 1"),
        ("--pilot --loops 2", "do not go with an unbalanced"),
        ("--pilot --buses 3", "16 buses or more"),
        ("--feeder low-voltage --buses 16 --pilot --plant tap", "has no regulator"),
        ("--feeder low-voltage --buses 16 --metered 1", "meter between"),
    ],
)
def test_choices_that_do_not_fit_are_refused(tmp_path, capsys, args, said):
    assert simulate(*args.split(), "--out", tmp_path) == 2
    assert said in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
