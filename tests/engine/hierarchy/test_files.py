import json
import shutil
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError

import dlmp
from dlmp.cli import main
from dlmp.common.errors import InputError
from dlmp.engine.hierarchy import study
from dlmp.engine.hierarchy.messages import decode, encode
from dlmp.engine.study import Study
from dlmp.market.hierarchy.central import Central
from dlmp.market.hierarchy.quotes import Bid, Quote

pytestmark = pytest.mark.slow

EXAMPLE = Path(__file__).parents[3] / "examples" / "hierarchy"
TOP = "transmission.toml"


def test_the_example_matches_the_central_clearing_and_only_ties_are_spoken_of(
    tmp_path, monkeypatch
):
    sent = []
    monkeypatch.setattr(study, "encode", lambda *given: sent.append(encode(*given)) or sent[-1])
    with pytest.raises(SystemExit) as end:
        main(["clear", str(EXAMPLE / TOP), "--out", str(tmp_path)])
    assert end.value.code == 0
    operators = study.Hierarchy.of(Study.load(EXAMPLE / TOP)).operators
    central, cost = Central(operators), 0
    for operator in operators:
        folder = tmp_path / "children" / operator.name if operator.parent else tmp_path
        prices, wanted = pd.read_csv(folder / "prices.csv"), central.prices(operator.name).ravel()
        assert abs(prices["price_p"] + 1j * prices["price_q"] - wanted).max() < 0.005
        assert set(prices["quality"]) == {"good"}
        dispatch = pd.read_csv(folder / "dispatch.csv").set_index("participant")["p_mw"]
        for unit in operator.case.participants[0]:
            if hasattr(unit, "cost_linear"):
                cost += (
                    unit.cost_linear * dispatch[unit.id]
                    + unit.cost_quadratic * dispatch[unit.id] ** 2
                ).sum()
        if operator.name == "campus":
            assert prices["congestion"].max() > 50 and operator.model.physics.meshed
        if operator.parent is None:
            top, outputs = operator, dispatch
    # The cost again, from the written setpoints and a power flow of the top network.
    injection, ties = -top.case.load, pd.read_csv(tmp_path / "ties.csv").query("child == 'town'")
    injection[:, top.case.buses.index("south")] -= (ties["p_mw"] + 1j * ties["q_mvar"]).to_numpy()
    reactive = pd.read_csv(tmp_path / "dispatch.csv")["q_mvar"].to_numpy()
    injection[:, top.case.buses.index("north")] += outputs.to_numpy() + 1j * reactive
    cost += (
        top.case.price.real @ top.model.solve(injection, top.case.unmetered).values.substation.real
    )
    assert cost == pytest.approx(central.clearing.cost, rel=1e-5)

    text = b"".join(sent).decode()
    for operator in operators:
        names = [*operator.case.buses, *(unit.id for unit in operator.case.participants[0])]
        assert not any(name in text for name in names)
    assert {np.shape(m["quote"]["price"]) for m in map(json.loads, sent) if "quote" in m} == {
        (4, 4, 1),
        (4, 4, 2),
    }


ERRORS = "[policy.chance-constrained]\nsigma_mw = { yerd = 0.01 }"


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        (TOP, '["south"]', '["sooth"]', "'sooth' is no live bus.*south"),
        (TOP, '"town.toml"', f'"{TOP}"', "leads back to itself"),
        (TOP, 'name = "town"', 'name = "../town"', "name"),
        (
            TOP,
            "[market]",
            '[market]\npolicy = "ev-tariff"',
            "'ev-tariff' cannot run in a hierarchy",
        ),
        ("farm.toml", "[market]", f'{ERRORS}\n[market]\npolicy = "lpv"', "'yerd', which is no bus"),
        ("town.toml", 'name = "farm"', 'name = "campus"', "another operator has that name"),
        ("town.toml", '["east-end", "west-end"]', '["east-end"]', "has 1 buses here and 2"),
        ("town.toml", '"west-end"]', '"east-end"]', "twice"),
        ("farm.toml", "[market]", "[market]\nperiod_minutes = 15", "period_minutes differs"),
        ("farm.toml", "[market]", '[market]\nmodel = "phasor"', "fitted to measurements"),
        ("campus.toml", '"west-gate"]', '"westgate"]', "'westgate', which is no bus"),
        ("campus.toml", '["east-gate", ', "[", "lacks the slack bus"),
    ],
)
def test_a_fault_is_refused_with_its_file(tmp_path, file, old, new, message):
    shutil.copytree(EXAMPLE, tmp_path, dirs_exist_ok=True)
    (tmp_path / file).write_text((EXAMPLE / file).read_text().replace(old, new, 1))
    with pytest.raises(InputError, match=f"{file}.*{message}"):
        dlmp.clear(tmp_path / TOP)


def test_a_comparison_that_cannot_be_made_is_refused_before_any_result(tmp_path, capsys):
    top, farm = shortened(tmp_path), tmp_path / "farm.toml"
    farm.write_text(
        farm.read_text().replace("[substation]", "[substation]\nprice = 40\np_max_mw = 0.1")
    )
    with pytest.raises(SystemExit) as end:
        main(["clear", str(top), "--out", str(tmp_path / "out"), "--compare"])
    assert end.value.code == 2 and "farm's limit on its [substation]" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_child_may_price_its_variability_but_is_then_not_compared(tmp_path, capsys):
    top, farm = shortened(tmp_path), tmp_path / "farm.toml"
    text = farm.read_text().replace("[market]", '[market]\npolicy = "lpv"')
    farm.write_text(f"{text}\n{ERRORS.replace('yerd', 'yard')}\n")
    for options, code in ((["--compare"], 2), ([], 0)):
        with pytest.raises(SystemExit) as end:
            main(["clear", str(top), "--out", str(tmp_path / "out"), *options])
        assert end.value.code == code
    assert "risks that farm keeps to itself" in capsys.readouterr().err
    prices = pd.read_csv(tmp_path / "out/children/farm/prices.csv")
    assert set(prices["quality"]) == {"good"} and prices["sigma_mw"].max() == 0.01


def shortened(folder):
    shutil.copytree(EXAMPLE, folder, dirs_exist_ok=True)
    (folder / TOP).write_text((EXAMPLE / TOP).read_text().replace("periods = 4", "periods = 2"))
    return folder / TOP


@pytest.mark.parametrize(("file", "bus"), [(TOP, "north"), ("farm.toml", "yard")])
def test_a_gap_in_one_operators_forecast_flags_that_period_for_all(tmp_path, file, bus):
    top, path = shortened(tmp_path), tmp_path / file
    path.write_text(path.read_text().replace("[market]", '[market]\nforecast_file = "load.csv"'))
    (tmp_path / "load.csv").write_text(f"time,name,p_mw,q_mvar\n2026-06-01T16:00:00Z,{bus},0.2,0")
    clearings = study.Hierarchy.of(Study.load(top)).clear().clearings.values()
    assert [(each.quality(0), each.quality(1)) for each in clearings] == [("good", "degraded")] * 4
    assert sum(bus in each.reason(1) for each in clearings) == 1


def test_socp_is_compared_with_a_central_clearing_that_closes_the_same_loops(tmp_path):
    hierarchy = study.Hierarchy.of(Study.load(shortened(tmp_path), model="socp"))
    assert Central(hierarchy.operators).difference(hierarchy.clear().outcomes).price_p < 0.05


def a_bid():
    quote = Quote.flat(np.array([30 + 1j, 40]), np.ones(2), 2.0)
    bid = Bid(round=0, quote=quote, quality=())
    return quote, json.loads(encode(bid, datetime(2026, 6, 1, tzinfo=UTC), timedelta(hours=1)))


def test_a_message_is_read_back_exactly_and_only_in_its_own_direction():
    quote, message = a_bid()
    read = decode(json.dumps(message | {"added": 1}).encode(), from_child=True)[2].quote
    assert all(np.array_equal(getattr(read, name), value) for name, value in vars(quote).items())
    for payload, from_child in ((message, False), (message | {"version": 2}, True)):
        with pytest.raises(ValidationError):
            decode(json.dumps(payload).encode(), from_child)


@pytest.mark.parametrize(
    "change",
    [
        {"slope": [[0, 0, -1.0]]},
        {"slope": [[0, 1, 5.0]]},
        {"slope": [[0, 16, 1.0]]},
        {"price": [[[1.0]]]},
        {"price": [[[float("nan")] * 2] * 4] * 2},
        {"schedule": [[[1.0, 1.0]] * 4, [[1.0]] * 4]},
        {"schedule": [[[0.0] * 2] * 4] * 2},
        {"schedule": [], "price": [], "slope": []},
        {"size_mva": 0},
    ],
)
def test_a_quote_that_is_no_convex_function_is_refused(change):
    message = a_bid()[1]
    message["quote"] |= change
    with pytest.raises(ValidationError):
        decode(json.dumps(message).encode(), from_child=True)
