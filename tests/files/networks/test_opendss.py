import os
import random
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu

from dlmp.common.errors import InputError
from dlmp.files.networks import opendss
from dlmp.files.networks.opendss import opendss_files, read_opendss
from dlmp.grid.multiphase import GROUND

LANE = Path(__file__).parents[3] / "examples" / "lane.dss"
BASE = """New Circuit.t bus1=s basekv=13.2
New LineCode.c r1=0.3 x1=0.6 r0=0.7 x0=1.8 units=km
New Line.a bus1=s bus2=b linecode=c length=2
New Load.b bus1=b kv=13.2 kw=900 kvar=300
"""
ODDITIES = """
New WireData.w rac=0.3 runits=km gmrac=0.4 gmrunits=cm diam=1.4 radunits=cm
New LineGeometry.g nconds=4 nphases=4 units=m
~ cond=1 wire=w x=-1 h=9 cond=2 wire=w x=0 h=9 cond=3 wire=w x=1 h=9 cond=4 wire=w x=0 h=7
New Line.four bus1=b.1.2.3.0 bus2=n.1.2.3.4 geometry=g length=1 units=km
New Reactor.earth bus1=n.4 phases=1 r=20 x=0
New Load.n bus1=n.2.4 phases=1 kv=7.62 kva=300 pf=0.9
New Line.half bus1=b bus2=h linecode=c length=3
Open Line.half 1 2
New Load.h bus1=h.1.3 phases=1 conn=delta kv=13.2 kw=400
New Capacitor.steps bus1=b kv=13.2 numsteps=2 kvar=[300 600] states=[1 0]
New Capacitor.floating bus1=b bus2=b.5.5.5 kv=13.2 kvar=150
New Capacitor.delta bus1=b conn=delta kv=13.2 kvar=150
New AutoTrans.up buses=[u b] conns=[s w] kvs=[24.9 13.2] kvas=[3000 3000] xhx=5
New Load.u bus1=u phases=2 kv=24.9 kw=200
New Vsource.other bus1=o basekv=13.2 angle=-1 pu=1.01
New Line.o bus1=o bus2=b linecode=c length=9
New Generator.held bus1=b kv=13.2 kw=200 model=3 vpu=0.99 maxkvar=900 minkvar=-900
New Storage.s bus1=b kv=13.2 kwrated=100 kva=100 kwhrated=400 state=discharging
"""


def read(folder, more="", base=BASE):
    (folder / "m.dss").write_text(base + more)
    return read_opendss(folder / "m.dss")


def nodes(network):
    return [
        f"{b}.{n}" for b, n in zip(network.conductors.bus, network.conductors.number, strict=True)
    ]


def power(network, name):
    return 1e3 * network.legs.load[np.array(network.legs.names) == name].sum()


def volts(network):
    parts, count = network.elements, len(network.conductors.bus)
    at = np.flatnonzero(parts.conductor != GROUND)
    joins = sparse.csr_array(
        (np.ones(len(at)), (parts.conductor[at], at)), shape=(count, len(parts.conductor))
    )
    factors = splu(sparse.csc_array(joins @ parts.admittance @ joins.T))
    driven, (first, second) = joins @ (parts.admittance @ parts.emf), network.legs.conductors.T
    v = np.r_[factors.solve(driven), 0]
    for _ in range(60):
        drawn, total = np.conj(1e6 * network.legs.load / (v[first] - v[second])), np.r_[driven, 0]
        np.add.at(total, first, -drawn)
        np.add.at(total, second, drawn)
        v[:-1] = factors.solve(total[:-1])
    return v[:-1]


def snapshot(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize("text", [LANE.read_text(), BASE + ODDITIES], ids=["lane", "oddities"])
def test_a_power_flow_on_the_data_equals_that_of_opendss(tmp_path, monkeypatch, text):
    from opendssdirect import dss

    network = read(tmp_path, base=text)
    monkeypatch.chdir(tmp_path)
    engine = dss.NewContext()
    engine(text + "\nset maxiterations=500\nsolve")
    engine("batchedit load..* vminpu=0 vmaxpu=2\nset controlmode=off tolerance=1e-10\nsolve")
    theirs = np.array(engine.Circuit.YNodeVArray()).view(complex)
    theirs = dict(zip(map(str.lower, engine.Circuit.YNodeOrder()), theirs, strict=True))
    error = volts(network) - [theirs[name] for name in nodes(network)]
    assert np.abs(error / network.conductors.nominal_kv / 1e3).max() < 1e-6
    assert theirs.keys() - set(nodes(network)) <= {"h.2"}
    assert "h.2" not in nodes(network)


def test_the_example_is_in_band_and_needs_no_voltage_bases(tmp_path):
    stated = read_opendss(LANE)
    per_unit = np.abs(volts(stated)) / stated.conductors.nominal_kv / 1e3
    assert 0.95 < per_unit.min() < per_unit.max() < 1.05
    bare = read(tmp_path, base=LANE.read_text().partition("Set VoltageBases")[0])
    assert bare.conductors.nominal_kv == pytest.approx(stated.conductors.nominal_kv, rel=1e-3)


@pytest.mark.parametrize(
    ("more", "kv"),
    [
        ("calcv", 13.2),
        ("set voltagebases=[115]\ncalcv", 13.2),
        ("set voltagebases=13.8\ncalcv", 13.8),
    ],
)
def test_a_base_counts_only_if_it_is_stated_and_near(tmp_path, more, kv):
    assert read(tmp_path, more).conductors.nominal_kv == pytest.approx(kv / 3**0.5)


def test_a_level_is_followed_along_phases_of_any_number_and_not_along_a_neutral(tmp_path):
    network = read(
        tmp_path,
        """New Line.far bus1=b bus2=far.11.12.13
        New Transformer.t phases=1 buses=[far.11.4 low.1.4] kvs=[7.62 0.24] kvas=[50 50]
        New Line.neutral phases=1 bus1=far.4 bus2=low.4
        New Reactor.earth phases=1 bus1=low.4 r=5 x=0""",
    )
    nominal = dict(zip(nodes(network), network.conductors.nominal_kv, strict=True))
    assert [nominal["far.12"], nominal["low.1"]] == pytest.approx([13.2 / 3**0.5, 0.24])


def test_loads_draw_their_nominal_power(tmp_path):
    network = read(
        tmp_path,
        """New Load.z bus1=b kv=13.2 kva=100 pf=-0.8 model=2
        New Load.fixed bus1=b kv=13.2 kw=50 pf=1 status=fixed
        New Load.share bus1=b.1 phases=1 kv=7.62 pf=1 xfkva=50 allocationfactor=0.4
        New Load.off bus1=b kw=70 enabled=no
        New Generator.g bus1=b kv=13.2 kw=80 pf=1
        var @more=1200
        Load.b.kW=@more kvar=(100 2 *)
        Set LoadMult=0.5
        Solve mode=yearly number=100000000""",
    )
    names = ("load.b", "load.z", "load.fixed", "load.share", "load.off", "generator.g")
    assert [power(network, n) for n in names] == pytest.approx(
        [600 + 100j, 40 - 30j, 50, 10, 0, -80]
    )


def test_only_stated_ratings_count(tmp_path):
    network = read(
        tmp_path,
        """New LineCode.r r1=0.3 x1=0.6 norm=400
        New Line.coded bus1=b bus2=c linecode=r
        New Line.copy like=coded bus1=b bus2=d
        New Line.own bus1=b bus2=e linecode=c
        ~ normamps=120
        New Line.batch bus1=b bus2=f
        BatchEdit Line.^bat normamps=400
        New WireData.bare rac=0.1 gmrac=0.1 radius=0.2 radunits=in gmrunits=in
        New WireData.rated like=bare normamps=400
        New LineGeometry.bare nconds=1 nphases=1 cond=1 wire=bare x=0 h=30
        New LineGeometry.rated nconds=1 nphases=1 cond=1 wire=rated x=0 h=30
        New Line.bare bus1=b.1 bus2=g.1 geometry=bare
        New Line.wired bus1=b.1 bus2=h.1 geometry=rated
        New Capacitor.c bus1=b kv=13.2 kvar=100
        New Transformer.t phases=1 buses=[b.1 i.1] kvs=[7.62 0.24] kvas=[76.2 76.2]""",
    )
    rated = zip(network.elements.names, network.elements.rated_a, strict=True)
    assert {name: amperes for name, amperes in rated if amperes > 0} == pytest.approx(
        {f"line.{n}": 400 for n in ("coded", "copy", "batch", "wired")}
        | {"line.own": 120, "transformer.t": 11}
    )


def test_idle_buses_that_are_cut_off_are_left_out(tmp_path):
    network = read(
        tmp_path,
        """New Line.open bus1=b bus2=c
        New Line.beyond bus1=c bus2=d
        New Line.off bus1=b bus2=e enabled=no
        New Fault.cleared bus1=b enabled=no
        Open Line.open 2""",
    )
    assert sorted(network.dead_buses) == ["c", "d", "e"]
    assert set(network.conductors.bus) == {"s", "b"}
    assert np.abs(volts(network)).min() > 7000


def test_files_are_found_as_on_windows(tmp_path):
    parts = tmp_path / "My Parts (é)"
    parts.mkdir()
    (parts / "Base.DSS").write_text(BASE + "Redirect loads", encoding="utf-16", newline="\r\n")
    (parts / "Loads.dss").write_bytes(
        b"! caf\xe9\r/* New Load.no\r*/\rNew LoadShape.s npts=2 mult=(file=SHAPE.csv)\r"
        b"New Load.Caf\xc9 bus1=b kv=13.2 kw=5 pf=1\r\x1a"
    )
    (parts / "shape.csv").write_text("1\n2\n")
    network = read(tmp_path, base='Compile "my parts (é)\\base.dss"\nBusCoords shape.csv')
    assert power(network, "load.café") == pytest.approx(5)
    names = [path.name for path in opendss_files(tmp_path / "m.dss")]
    assert names == ["m.dss", "Base.DSS", "Loads.dss", "shape.csv"]


@pytest.mark.parametrize(
    ("line", "says"),
    [
        ("New Line.x bus1=b bus2=c lenght=2", "did you mean length"),
        ("New Line.x bus1=b bus2=c linecode=none_such", "none_such"),
        ("New Line.x bus1=b bus2=c units=feet", "no unit"),
        ("New Load.x bus1=b kw=1,5", "decimal point"),
        ("New Load.x bus1=b,, kw=15", "no value"),
        ("New Load.x bus1=b kw=(15 kvar=3", "never closed"),
        ("New Load.x bus1=b kw=ten", "ten"),
        ("New Load.x bus1=b conn=triangle", "triangle"),
        ("New Load.x bus1=b kw=@size", "@size has no value"),
        ("New Load.x bus1=nowhere", "load.x has no path"),
        ("New Generator.x bus1=nowhere", "generator.x has no path"),
        ("New Isource.x bus1=b amps=5", "isource.x is of a class"),
        ("New Fault.x bus1=b", "fault.x is of a class"),
        ("New Generator.x bus1=b userm=model.dll", "library"),
        ("New LoadShape.x csvfile=absent.csv", "no file absent.csv"),
        ("New Load.x bus1=b enabled=on", "yes or no"),
        ("New Load.x bus1=b.a", "name.1.2"),
        ("New Load.x bus1=b pf=95", "-1 to 1"),
        ("Set ControlMode=none", "no control mode"),
        ("Edit Load.absent kw=1", "no load.absent"),
        ("Open Line.a 3", "no such terminal"),
        ("Redirect absent.dss", "no file absent.dss"),
        ("Redirect m.dss", "leads back to itself"),
        ("DOS echo", "doscmd is not run"),
        ("Set CktModel=positive", "cktmodel"),
        ("Solve maxiterations=1 tolerance=1e-12", "no solution"),
    ],
)
def test_a_fault_names_the_innermost_file_and_line(tmp_path, line, says):
    (tmp_path / "inner.dss").write_text(f"! first\n{line}\n")
    with pytest.raises(InputError, match=rf"inner\.dss, line 2: .*{says}"):
        read(tmp_path, "Redirect inner.dss")


def test_a_load_behind_one_open_conductor_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"line 4: load\.b has no path to a source between b\.2"):
        read(tmp_path, "Open Line.a 1 2")


def test_reports_are_skipped_and_nothing_is_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "keep.csv").write_text("mine")
    (tmp_path / "m.dss").write_text(
        f"""{BASE}Set DataPath="{tmp_path}/out" DemandInterval=yes TraceControl=yes Recorder=yes
        New LoadShape.s npts=2 mult=[1 2] act=dblsave
        New EnergyMeter.m Line.a 1 save
        New Monitor.m Line.a action=save
        New Generator.g bus1=b kv=13.2 kw=10 debug=yes
        Solve
        var @verb=exp
        @verb voltages "{tmp_path}/keep.csv"
        sh voltages
        Save circuit dir="{tmp_path}/saved"
        Plot profile
        Dump
        FileEdit keep.csv
        cd .."""
    )
    before = snapshot(tmp_path)
    assert power(read_opendss(Path("m.dss")), "generator.g").real == pytest.approx(-10)
    assert snapshot(tmp_path) == before
    assert Path.cwd() == tmp_path


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
@pytest.mark.parametrize(("sent", "says"), [("SIGKILL", "crashed"), ("SIGSTOP", "not finished")])
def test_a_crash_or_a_hang_of_the_engine_is_named(tmp_path, monkeypatch, sent, says):
    class Struck(subprocess.Popen):
        def __init__(self, *args, **kwargs):
            super().__init__(*args, **kwargs)
            os.kill(self.pid, getattr(signal, sent))

    monkeypatch.setattr(subprocess, "Popen", Struck)
    monkeypatch.setattr(opendss, "PATIENCE_S", 0.05 if sent == "SIGSTOP" else 60)
    with pytest.raises(InputError, match=rf"m\.dss: OpenDSS.*{says}"):
        read(tmp_path)


@pytest.mark.parametrize("seed", range(12))
def test_a_damaged_script_gives_a_network_or_an_input_error(tmp_path, seed):
    rng = random.Random(seed)
    lines = [line for line in LANE.read_text().splitlines() if line and line[0] != "!"]
    at = rng.randrange(len(lines))
    words = lines[at].split()
    which = rng.randrange(len(words))
    name = words[which].partition("=")[0]
    words[which] = rng.choice(["", "[", "export", f"{name}=0", f"{name}=-1", f"{name}=7", name[:2]])
    lines[at] = rng.choice([" ".join(words)] * 4 + [""])
    (tmp_path / "m.dss").write_text("\n".join([*lines, "Export voltages"]))
    before = snapshot(tmp_path)
    try:
        network = read_opendss(tmp_path / "m.dss")
    except InputError as error:
        assert "m.dss" in str(error)
    else:
        assert np.isfinite(network.elements.admittance.data).all()
        assert (network.conductors.nominal_kv > 0).all()
    assert snapshot(tmp_path) == before
