"""`dlmp clear`, and `dlmp.clear`."""

import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from pydantic import BaseModel

import dlmp
from dlmp.cli import main
from dlmp.config import plugins
from dlmp.engine.study import Study
from dlmp.market.deterministic import Deterministic
from tests.support.matpower import by_bus, published, their_optimum, write_case

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def village(tmp_path):
    for path in EXAMPLES.glob("village*"):
        shutil.copy(path, tmp_path)

    def edited(old="", new=""):
        path = tmp_path / "village.toml"
        text = path.read_text()
        assert old in text
        path.write_text(text.replace(old, new, 1) if old else text + new)
        return path

    return edited


def command(capsys, *args):
    with pytest.raises(SystemExit) as ended:
        main(["clear", *map(str, args)])
    return ended.value.code, *capsys.readouterr()


def test_the_command_writes_what_python_returns(village, tmp_path, capsys):
    status, out, _ = command(capsys, village(), "--out", tmp_path / "out")
    assert status == 0
    assert "Cleared 6 periods of 60 minutes with ac" in out
    written, clearing = pd.read_csv(tmp_path / "out/prices.csv"), dlmp.clear(village())
    np.testing.assert_allclose(written.price_p, clearing.price_table().price_p)
    assert written.period_start[4] == "2026-06-01T17:00:00Z"
    assert list(written[written.bus == "station"].price_p) == [28, 35, 52, 48, 36, 27]
    limits = clearing.limit_table()
    assert limits[limits.kind == "line_s"].value.max() == pytest.approx(1)
    dispatch = pd.read_csv(tmp_path / "out/dispatch.csv").groupby("participant")
    assert dispatch.energy_mwh.max()["battery"] == pytest.approx(0.5)
    assert dispatch.p_mw.sum()["cold-store"] == pytest.approx(-1.2)


def test_limits_that_cannot_be_met_are_named_and_a_collapse_has_no_prices(
    village, tmp_path, capsys
):
    status, _, err = command(capsys, village("mva = 1.0", "mva = 0.3"), "--out", tmp_path / "a")
    assert status == 0
    assert "flagged scarcity: cannot meet s_max_mva of line hill-road" in err
    status, _, err = command(capsys, village("= 1.2", "= 120"), "--out", tmp_path / "b")
    assert status == 1
    assert "has no prices" in err
    assert "v_min_pu of bus" in err
    assert not (tmp_path / "b").exists()


@pytest.mark.filterwarnings("ignore:::pypower")
def test_tables_amend_a_file_and_a_price_replaces_its_slack_generator(tmp_path):
    case = published("case9")
    write_case(case, tmp_path / "c.m")
    (tmp_path / "c.toml").write_text(
        '[network]\nfile = "c.m"\n[substation]\nprice = 18\nvoltage_pu = 1.04\n'
        '[[bus]]\nid = 5\nload_mw = 120\n[[line]]\nid = "4-5"\ns_max_mva = 70\n'
        '[[line]]\nid = "7-8"\nclosed = false\n'
    )
    case["bus"][4, 2], case["branch"][1, 5], case["branch"][5, 10] = 120, 70, 0
    case["bus"][0, 11:13], case["gen"][0, 8:10], case["gencost"][0, 4:] = (
        1.04,
        (999, -999),
        (0, 18, 0),
    )
    clearing, theirs = dlmp.clear(tmp_path / "c.toml"), their_optimum(case)
    ours = by_bus(clearing.price_table(), theirs)
    np.testing.assert_allclose(ours.price_p, theirs["bus"][:, 13], atol=1e-3)
    assert ours.congestion.max() > 1
    assert clearing.dispatch.participants == ("gen2", "gen3")


def test_a_tie_that_is_closed_keeps_its_rating(tmp_path):
    case = published("case9")
    case["branch"][5, [5, 10]] = 40, 0
    write_case(case, tmp_path / "c.m")
    (tmp_path / "c.toml").write_text('[network]\nfile = "c.m"\n[[line]]\nid = "7-8"\nclosed = true')
    limits = dlmp.clear(tmp_path / "c.toml").limit_table()
    assert limits[limits.element == "7-8"].value.max() == pytest.approx(40)


def test_a_file_with_no_costs_says_how_to_price_it(tmp_path):
    case = published("case9")
    write_case(case | {"gencost": np.zeros((0, 7))}, tmp_path / "c.m")
    with pytest.raises(dlmp.InputError, match=r"gen1 has no cost.*price.*generators = false"):
        dlmp.clear(tmp_path / "c.m")
    text = '[network]\nfile = "c.m"\ngenerators = false\n[substation]\nprice = 20\n'
    (tmp_path / "c.toml").write_text(text)
    assert dlmp.clear(tmp_path / "c.toml", model="lindistflow").cost == pytest.approx(20 * 67 / 4)


@pytest.mark.parametrize("model", ["ac", "socp", "lindistflow"])
def test_a_network_of_one_bus(model, tmp_path):
    text = '[substation]\nbus = "a"\nprice = 20\n[[bus]]\nid = "a"\nload_mw = 2\n'
    (tmp_path / "one.toml").write_text(text)
    clearing = dlmp.clear(tmp_path / "one.toml", model=model)
    assert (clearing.prices.price_p.item(), clearing.cost) == pytest.approx((20, 10))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("s_max_mva", "smax_mva", "unknown key 'smax_mva': did you mean 's_max_mva'"),
        ("x_ohm = 0.9", "", "x_ohm is missing"),
        ('to_bus = "mill"', 'to_bus = "mil"', "'mill-lane': bus 'mil' needs a"),
        ('bus = "mill"\np_max', 'bus = "mil"\np_max', "did you mean 'mill'"),
        ("x_ohm = 0.8", "x_ohm = 0.8\nclosed = false", "bus mill has load .* no path"),
        ("horizon_periods = 6", "horizon_periods = 7", "no price covers .*T22:00"),
        ("[market]", "[market]\nstart = 2026-06-02T00:00:00Z", "no row lies in the horizon"),
        ("[market]", "[market]\nstart = 2026-06-01T16:30:00Z", "must begin a period"),
        ("[market]", '[market]\nmodel = "phasor"', "'phasor' is fitted to measurements"),
        ("[market]", "version = 2\n[market]", "upgrade dlmp"),
        ("", '[network]\nfile = "village.toml"', "leads back to itself"),
        ("", "[policy.determinstic]\nrisk = 1", "did you mean 'deterministic'"),
        ("", "[policy.deterministic]\nrisk = 1", "no settings of its own"),
    ],
)
def test_bad_input_names_its_cause(village, old, new, message):
    with pytest.raises(dlmp.InputError, match=message):
        dlmp.clear(village(old, new))


class Picky(Deterministic):
    class Settings(BaseModel, extra="forbid"):
        risk: float = 0.1
        file: Path | None = None

    def __init__(self, settings):
        self.settings = settings

    @staticmethod
    def refuses(model):
        return None if model.lossless else "it needs lossless flows"


def test_a_policy_gets_its_table_and_may_refuse_a_model(village, monkeypatch, tmp_path):
    found = plugins._entry_point
    picky = SimpleNamespace(load=lambda: Picky)
    monkeypatch.setattr(
        plugins, "_entry_point", lambda k, n: picky if n == "picky" else found(k, n)
    )
    path = village(new='[policy.picky]\nrisk = 0.3\nfile = "errors.csv"\n')
    settings = Study.load(path, model="lindistflow", policy="picky").policy().settings
    assert (settings.risk, settings.file) == (0.3, tmp_path / "errors.csv")
    with pytest.raises(dlmp.InputError, match="'picky' cannot run on model 'ac': it needs"):
        dlmp.clear(path, policy="picky")
    with pytest.raises(dlmp.InputError, match=r"policy\.picky.*did you mean 'risk'"):
        dlmp.clear(village("risk", "risks"), model="lindistflow", policy="picky")
