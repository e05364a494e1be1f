"""The benefit report, against sums by hand, OpenDSS, finite differences and closed-loop runs."""

import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dlmp
from dlmp.common.flags import Cause
from dlmp.daemon.store.inputs_file import reading_inputs
from dlmp.engine.assessment import Assessment
from dlmp.engine.evidence import Cleared, of_run, of_study
from dlmp.grid.limits import Limit, current_limit
from dlmp.grid.participants import Generator, Storage
from dlmp.market.benefit.report import benefit_of
from dlmp.market.curtailment import with_ceilings
from dlmp.market.ev.policy import EvTariff
from dlmp.market.ev.settings import EvSettings
from dlmp.simulators.loads import Clouds
from dlmp.simulators.presets import with_preset
from tests.support import views
from tests.support.alternatives import compared
from tests.support.daemons import TOPICS, Market, Rig, at, stamp
from tests.support.markets import clear, model_of, small_case, small_feeder
from tests.support.opendss import Reference, dispatched
from tests.support.sunny import sunny

EXAMPLES = Path(__file__).parents[2] / "examples"
SUN = Generator(id="sun", bus="c", p_max_mw=2, available_mw=1.5)
GAS = Generator(id="gas", bus="c", p_max_mw=1, cost_linear=20)
LINE = Limit("line_p", "bc", -1.2, 1.2)


def studied(prices, units, limits=(LINE,), name="lindistflow", flags=(), **options):
    case = small_case(prices, units, limits=tuple(limits))
    model = model_of(name, small_feeder(), case)
    own = Cleared(case, Assessment(model=model), clear(case, model).flagged(*flags))
    return benefit_of(of_study(own), **options)


def near(*values):
    return pytest.approx(values, abs=1e-3)


def test_an_export_limit_worked_by_hand():
    """Bus c may give 1.7 MW of 2.5. The market backs off gas, and curtailment cuts both by 32 %."""
    found = studied([50], [SUN, GAS])
    assert found.figure("cost") == near(-35 + 4, -75 + 20, -35 + 13.6)
    assert found.figure("solar_curtailed_mwh") == near(0, 0, 0.48)
    assert found.figure("generation_curtailed_mwh") == near(0.8, 0, 0.32)
    assert found.figure("hours_over") == near(0, 1, 0)
    assert found.figure("overload_mwh") == near(0, 0.8, 0)
    gains = found.accounts.set_index("account")["gain_on_curtailed"]
    assert gains[["sun", "gas", "b", "c", "surplus"]].tolist() == near(30 - 51, -20.4, 0, 15, 36)
    assert found.limits.loc[0, ["rent", "worth", "binding_hours"]].tolist() == near(36, 30, 1)


def test_a_battery_trades_on_the_wholesale_price_but_not_on_a_tariff():
    battery = Storage(id="b", bus="b", charge_max_mw=1, discharge_max_mw=1, energy_max_mwh=1)
    assert studied([10, 50], [battery]).figure("cost") == near(20, 20, 20)
    assert studied([10, 50], [battery], tariff=30).figure("cost") == near(20, 60, 60)


@pytest.mark.parametrize("name", ["circuit", "ac"])
@pytest.mark.parametrize(
    ("limit", "step"),
    [(current_limit("bc", 70, 10), 1e-3), (Limit("voltage", "c", upper=1.015), 1e-5)],
)
def test_a_limits_worth_is_what_more_of_it_saves_and_its_rent_is_collected(name, limit, step):
    found = studied([50, 40], [SUN, GAS], [limit], name)
    wider = studied([50, 40], [SUN, GAS], [replace(limit, upper=limit.upper + step)], name)
    saved = (found.figure("cost") - wider.figure("cost"))[0] / (step * (limit.amperes or 1))
    assert found.limits.loc[0, "worth"] == pytest.approx(saved, rel=2e-3)
    # The rest of the surplus is from losses.
    surplus = found.accounts.set_index("account").loc["surplus", "market"]
    assert found.limits.loc[0, "rent"] == pytest.approx(surplus, rel=0.06)
    assert found.accounts["gain_on_flat"].sum() == pytest.approx(found.summary["saved_on_flat"][0])


def test_a_period_with_a_doubted_model_is_left_out_and_one_with_unsure_prices_is_marked():
    flags = [
        Cause.LOOKS_CAPACITIVE.flag(0),
        Cause.PRICES_UNCERTAIN.flag(1, mean=0.1, worst=0.2, bus="c"),
    ]
    found = studied([90, 50, 50], [SUN, GAS], flags=flags)
    assert found.periods["counted"].tolist() == [False, True, True]
    assert found.figure("cost")[0] == pytest.approx(2 * -31, abs=1e-3)
    assert "2 of 3 (1 degraded, 1 good)" in found.notes[0] and "capacitive" in found.notes[1]
    with pytest.raises(dlmp.InputError, match=r"no period can be counted: .*capacitive"):
        studied([90], [SUN, GAS], flags=flags[:1])


@pytest.mark.parametrize(
    ("price", "available", "flags", "ceiling"),
    [
        (10, 1.5, (), 1.7),
        (10, 1.9, (), 1.7),
        (50, 1.5, (), 1.5),
        (-5, 0, (), 0),
        (10, 0.1, [Cause.NO_AVAILABILITY.flag(0, participants="sun")], 0.1),
    ],
)
def test_solar_may_pass_its_forecast_into_the_room_that_is_left(price, available, flags, ceiling):
    case = small_case([price], [replace(SUN, available_mw=available), GAS], limits=(LINE,))
    model = model_of("lindistflow", small_feeder(), case)
    own = with_ceilings(case, clear(case, model).flagged(*flags), model).dispatch.extra
    assert own["ceiling_mw"][0] == pytest.approx([ceiling, np.nan], abs=1e-3, nan_ok=True)


def test_in_shadow_no_way_carries_its_battery_on():
    """The market's never runs out, since it never moved. That is no gain."""
    battery = Storage(
        id="b", bus="b", charge_max_mw=1, discharge_max_mw=1, energy_max_mwh=1, energy_initial_mwh=1
    )
    first = small_case([90, 10], [battery])
    model = model_of("lindistflow", small_feeder(), first)
    cases = [replace(first, start=first.start + t * first.period) for t in range(3)]
    run = (Cleared(c, Assessment(model=model), clear(c, model), shadow=True) for c in cases)
    assert benefit_of(of_run(run)).figure("cost") == near(100, 100, 100)


def test_a_load_that_was_measured_across_a_change_of_participants_is_not_used():
    """The next clearing would take the gas engine's power for a lower load."""
    first = small_case([50], [SUN, GAS], limits=(LINE,))
    model = model_of("lindistflow", small_feeder(), first)
    measured = Assessment(model=model, ended_load=np.append(first.load[0], 0))

    def benefit(*units, **metered):
        after = replace(first, start=first.start + first.period, participants=(units,))
        run = (Cleared(c, measured, clear(c, model), metered) for c in (first, after))
        return benefit_of(of_run(run))

    assert benefit(SUN).periods["load"].tolist() == ["forecast"]
    same = benefit(SUN, GAS)
    assert same.periods["load"].tolist() == ["measured"]
    bill = 50 * first.load[0].sum().real
    assert f"Do not rely on a saving under {0.025 * bill:.2f}:" in " ".join(same.notes)
    # The market exports 0.7 MW, and the substation's device saw 0.5.
    assert "under 10.00: that is how far" in " ".join(benefit(SUN, GAS, a=-0.5).notes)


def test_a_fleet_charges_in_the_cheapest_hour_and_is_curtailed_into_the_next():
    """It needs 0.6 MWh, and line bc leaves it 0.4 MW."""
    patterns = [{"leave_hour": 17, "return_hour": 23, "km": 30, "probability": 1}]
    settings = EvSettings(
        vehicle=[
            {
                "id": "car",
                "battery_kwh": 50,
                "charge_max_kw": 7,
                "kwh_per_km": 0.2,
                "soc_min": 0.2,
                "charge_efficiency": 1,
            }
        ],
        driving=[{"id": "day", "patterns": patterns}],
        fleet=[
            {"id": "cars", "aggregator": "club", "bus": "c", "vehicles": 100, "soc_initial": 0.2}
        ],
    )
    case = small_case([10, 30], limits=(replace(LINE, upper=0.9),))
    model, policy = model_of("lindistflow", small_feeder(), case), EvTariff(settings)
    own = Cleared(case, Assessment(model=model), policy.clear(case, model), policy=policy)
    found = benefit_of(of_study(own))
    assert found.figure("purchase") == near(50, 46, 50)
    assert found.figure("hours_over") == near(0, 1, 0)


@pytest.mark.slow
def test_the_figures_are_those_of_the_simulators_own_runs_of_each_alternative():
    scenario = replace(with_preset(sunny(import_mva=0.95), "rough"), clouds=Clouds(depth=0))
    found = compared(scenario, 3)
    report, true = found.report, found.true
    assert report.periods["counted"].all() and set(report.periods["load"]) == {"measured"}
    assert report.figure("cost") == pytest.approx(true["cost"], abs=0.02 * found.bill)
    assert report.figure("losses_mwh") == pytest.approx(true["losses_mwh"], rel=0.15)
    curtailed = true["solar_curtailed_mwh"]
    assert report.figure("solar_curtailed_mwh") == pytest.approx(curtailed, abs=0.02)
    assert report.figure("hours_over")[1:] == near(*true["hours_over"][1:])
    assert true["cost"][2] - true["cost"][1] > 0.06 * found.bill and curtailed[2] > 0.06


@pytest.mark.slow
@pytest.mark.usefixtures("seldom_scans")
def test_a_state_folder_uses_the_participants_meters(tmp_path):
    market = Market(tmp_path, days=0.05, market={"sample_seconds": 30, "horizon_periods": 2})
    with Rig(market.config, tmp_path / "state") as rig:
        rig.feed(market.messages(at(1)))
        market.world.dispatch({"gen": 0.05, "pump": 0})
        for unit in market.config.participants:
            rig.ask(TOPICS.report(unit.id), {"time": stamp(1), "p_mw": 0.05 * (unit.id == "gen")})
        before = market.world.cost
        rig.feed(market.messages(at(2)))
    found = dlmp.benefit(tmp_path / "state")
    paid = found.figure("purchase") + found.figure("own_cost")
    assert paid[0] == pytest.approx(market.world.cost - before, rel=1e-3)
    assert found.figure("measured_mwh")[0] == pytest.approx(found.figure("bought_mwh")[0], rel=1e-3)
    assert "100% metered" in found.notes[2]

    assert views.dlmp("replay", tmp_path / "state", "--out", tmp_path / "again") == 0
    assert ": 0% metered" in dlmp.benefit(tmp_path / "again").notes[2]
    wrong = ("--start", stamp(1), "--price", 41.5, "--reason", "a typing error")
    assert views.dlmp("correct", tmp_path / "state", *wrong) == 0
    with pytest.raises(dlmp.InputError, match="price was corrected"):
        dlmp.benefit(tmp_path / "state")


@pytest.mark.slow
def test_a_clearing_by_phase_from_the_command_line_to_files_and_the_report(tmp_path, capsys):
    folder, out = tmp_path / "lane", tmp_path / "benefit"
    assert views.dlmp("clear", EXAMPLES / "lane.toml", "--out", folder) == 0
    hourly = float(re.search(r"cost ([\d.]+) an hour", capsys.readouterr().out)[1])
    assert views.dlmp("benefit", folder, "--out", out) == 0
    assert "line lane1 phase b" in capsys.readouterr().out
    periods, summary, accounts = (
        pd.read_csv(out / f"benefit-{name}.csv") for name in ("periods", "summary", "accounts")
    )
    hours = len(periods) * json.loads((folder / "run.json").read_text())["period_minutes"] / 60
    assert summary["market"][0] == pytest.approx(hourly * hours, abs=0.02)
    assert accounts["gain_on_flat"].sum() == pytest.approx(summary["saved_on_flat"][0], abs=1e-4)
    with reading_inputs(folder) as inputs:
        own = inputs.study()
    reference, units = Reference(EXAMPLES / "lane.dss"), own.case.participants[0]
    reference.draw("lane2", "b", 0.04j - 0.17j * np.tan(np.arccos(0.97)))  # The forecast's change.
    dispatched(reference, own.clearing, units, 1)
    assert periods["losses_mwh_market"][1] == pytest.approx(
        reference.dss.Circuit.Losses()[0] / 1e6, rel=1e-3
    )
    assert views.dlmp("report", folder, "--out", tmp_path / "report.html") == 0
    assert '"figure":"losses_mwh"' in (tmp_path / "report.html").read_text()

    (folder / "inputs.zip").write_bytes((folder / "inputs.zip").read_bytes()[:-99])
    assert views.dlmp("benefit", folder) == 2
    assert "run the command that wrote it again" in capsys.readouterr().err
    assert views.dlmp("benefit", tmp_path) == 2
    assert "holds no inputs.zip" in capsys.readouterr().err
