"""Corrections, revenue meters and numbered runs, from the command line."""

import shutil
import sqlite3
from contextlib import closing
from decimal import Decimal

import pytest

from dlmp.daemon.store import journal
from dlmp.daemon.store.ledger import Ledger
from tests.released.test_state import RELEASE
from tests.support.bills import column, dlmp, rows
from tests.support.daemons import TOPICS, Market, Rig, at, changed, stamp

pytestmark = pytest.mark.slow
REASON = '=HYPERLINK("x"), \'); DROP TABLE runs; -- Zähler'
WHY = "--reason", REASON
SECOND = "--start", stamp(2)


@pytest.fixture(scope="module")
def cleared(tmp_path_factory):
    """Three periods. The second's price, known from the start, is 415 for 41.5. All units probe."""
    folder = tmp_path_factory.mktemp("correct")
    tables = {
        "market": {"sample_seconds": 15, "horizon_periods": 3},
        "estimator": {"probe_mvar": 1},
    }
    market = Market(folder, days=0.1, **tables, substation={"price_q": 20})
    with Rig(market.config, folder / "state") as rig:
        rig.ask(TOPICS.operator("wholesale"), {"prices": [{"time": stamp(2), "price": 415}]})
        for period in (1, 2, 3, 4):
            rig.feed(market.messages(at(period)))
            dispatch = rig.store.clearing(at(period)).dispatch
            market.world.dispatch(dict(zip(dispatch.participants, dispatch.power[0], strict=True)))
    return market, folder / "state"


@pytest.fixture
def state(cleared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return shutil.copytree(cleared[1], tmp_path / "state")


def totals(state, *options, name="total"):
    assert dlmp("settle", state, "--out", "out", *options) == 0
    return column(state.parent / "out/statements.csv", name)


def table(state, name):
    return rows(state.parent / f"out/{name}.csv")


def meters(state, name, kw, periods=(1, 2, 3), file="meters.csv"):
    lines = [f"{stamp(period)},{name},{kw}" for period in periods]
    (state.parent / file).write_text("\n".join(["time,name,p_kw", *lines]))
    return "--meters", file


def test_a_price_is_corrected_and_corrected_back(state, capsys):
    before = totals(state, "--record", "initial")
    # The room that it keeps for probing, an eighth of its range, would have earned the price.
    paid, price = (
        [float(row[name]) for row in table(state, file) if row["account"] == "peak"]
        for file, name in (("uplift", "paid"), ("lines", "price_q"))
    )
    assert paid == pytest.approx([0.0025 * own / 4 for own in price], abs=2e-5)
    assert dlmp("correct", state, *SECOND, "--price", 41.5, *WHY) == 0
    assert "1 other clearing had looked ahead" in capsys.readouterr().out
    after = totals(state, "--record", REASON)
    assert {row["account"]: Decimal(row["difference"]) for row in table(state, "differences")} == {
        account: total - before[account] for account, total in after.items()
    }
    lines = {
        row["account"]: row for row in table(state, "lines") if row["period_start"] == stamp(2)
    }
    assert lines["1"]["price_p"] == "41.500000" and 41.5 < float(lines["6"]["price_p"]) < 45
    # It ran for a price that was never there, and gets the cost that it had bid.
    earned = sum(float(lines["peak"][name]) for name in ("scheduled", "services"))
    assert earned == pytest.approx(90 * 0.1 / 4, abs=0.02)
    assert (
        table(state, "corrections")[0]["reason"] == table(state, "run")[0]["reason"] == f"'{REASON}"
    )
    assert dlmp("correct", state, *SECOND, "--price", 41.5, *WHY) == 0
    totals(state, "--record", "again")
    assert capsys.readouterr().out.count("This changes nothing") == 2
    assert dlmp("correct", state, *SECOND, "--price", 415, *WHY) == 0
    assert totals(state) == before and totals(state, "--run", 2) == after
    assert dlmp("settle", state, "--history") == 0
    assert capsys.readouterr().out.count(REASON) == 3


def test_a_file_of_prices_changes_only_the_periods_that_differ(state, capsys):
    with Ledger(state) as ledger:
        prices = list(ledger.wholesale(None, None).values())
    lines = [f"{stamp(k)},{price}" for k, price in enumerate([prices[0], 41.5, prices[2]], 1)]
    (state.parent / "final.csv").write_text("\n".join(["time,price", *lines]))
    options = "--price-file", "final.csv", "--start", stamp(1), *WHY
    assert dlmp("correct", state, *options, "--end", stamp(5)) == 2
    assert dlmp("correct", state, *options, "--end", stamp(4)) == 0
    assert "of 1 period is 41.5, and was 415" in capsys.readouterr().out


def test_with_no_inputs_left_a_price_is_corrected_flat_or_not_at_all(state, capsys):
    with closing(sqlite3.connect(state / "ledger.sqlite")) as database, database:
        database.execute("DELETE FROM details WHERE start_ns < (SELECT max(start_ns) FROM details)")
    assert dlmp("correct", state, *SECOND, "--price", 41.5, *WHY) == 2
    assert "--flat" in capsys.readouterr().err
    assert dlmp("correct", state, *SECOND, "--price", 41.5, "--flat", *WHY) == 0
    totals(state, *SECOND, "--end", stamp(3))
    found = {(row["price_p"], row["quality"]) for row in table(state, "lines")}
    assert found == {("41.500000", "fallback")} and "no uplift" in table(state, "gaps")[0]["gap"]


def test_a_reading_and_a_void_count_until_they_are_undone(state, capsys):
    before, energy = totals(state), totals(state, name="metered_mwh")
    span = "--start", stamp(1), "--end", stamp(4)
    for _ in "12":
        assert dlmp("correct", state, *span, "--account", "GEN", "--mwh", 0.09, *WHY) == 0
    now = totals(state, *meters(state, "gen", -130), name="metered_mwh")
    assert now["gen"] == Decimal("0.09") and {row["source"] for row in table(state, "lines")} >= {
        "correction"
    }
    assert float(now["gen"] + now["4"]) == pytest.approx(
        float(energy["gen"] + energy["4"]), abs=2e-6
    )
    for _ in "12":
        assert dlmp("correct", state, *SECOND, "--void", *WHY) == 0
    totals(state)
    assert {row["period_start"] for row in table(state, "lines")} == {stamp(1), stamp(3)}
    assert [row["gap"] for row in table(state, "gaps")] == [f"void by correction 2: {REASON}"]
    assert dlmp("correct", state, *span, "--account", "gen", "--mwh", 0.06, *WHY) == 2
    for number in (1, 2, 2):
        assert dlmp("correct", state, "--undo", number, *WHY) == 0
    assert totals(state) == before
    assert capsys.readouterr().out.count("This changes nothing") == 3


def test_a_revenue_meter_is_preferred_and_its_disagreements_are_listed(state, capsys):
    measured = totals(state, name="metered_mwh")
    options = meters(state, "2", 200)
    assert totals(state, *options, name="metered_mwh")["2"] == Decimal("-0.15")
    assert totals(state, name="metered_mwh") == measured and not (state / journal.FILE).exists()
    totals(state, *options, "--record", "meters")
    found = table(state, "disagreements")
    assert {(row["account"], row["source"], row["other_source"]) for row in found} == {
        ("2", "revenue_meter", "bus")
    }
    assert sum(float(row["other_mwh"]) for row in found) == pytest.approx(
        float(measured["2"]), abs=2e-6
    )
    totals(state, *options, "--record", "twice")
    assert "none of them new.\nThis changes nothing: run 1 stands" in capsys.readouterr().out
    late = meters(state, "2", 240, (1, 3))
    assert dlmp("settle", state, *late) == 2 and "--meter-minutes" in capsys.readouterr().err
    assert totals(state, *late, "--meter-minutes", 15, name="metered_mwh")["2"] == Decimal("-0.17")


@pytest.mark.parametrize("kw", [-200, 50])
def test_a_wrong_sign_or_unit_is_not_recorded_unless_it_is_confirmed(state, capsys, kw):
    options = *meters(state, "2", kw), "--record", "meters", "--out", "out"
    assert dlmp("settle", state, *options) == 2
    assert "far from the next source for bus 2" in capsys.readouterr().err
    assert table(state, "disagreements") and not (state.parent / "out/run.csv").exists()
    assert dlmp("settle", state, *options, "--confirm") == 0
    assert (table(state, "run")[0]["number"], len(table(state, "corrections"))) == ("1", 1)


def test_the_substations_meter_counts_the_feeders_import_as_positive(state):
    found = totals(state, *meters(state, "1", 1700), "--record", "head", name="metered_mwh")
    assert found["1"] == Decimal("1.275")


def test_a_file_that_is_taken_back_leaves_all_of_a_later_one(state, capsys):
    totals(state, "--end", stamp(2), "--record", "week")
    for kw in (900, 200):
        lines = [f"{stamp(k)},2,{own}" for k, own in ((1, 200), (2, 200), (3, kw))]
        (state.parent / "m.csv").write_text("\n".join(["time,name,p_kw", *lines]))
        totals(state, *SECOND, "--meters", "m.csv", "--record", "meters", "--confirm")
    assert capsys.readouterr().out.count("Run 1 is now out of date") == 1
    assert dlmp("correct", state, "--undo", 1, *WHY) == 0
    assert totals(state, name="metered_mwh")["2"] == Decimal("-0.15")


@pytest.mark.parametrize("name", ["kwh_export", "Unit", "direction", "kWh received"])
def test_a_column_that_changes_a_readings_meaning_is_not_passed_over(state, capsys, name):
    lines = [f"{stamp(period)},2,50,10" for period in (1, 2, 3)]
    (state.parent / "m.csv").write_text("\n".join([f"time,name,kwh,{name}", *lines]))
    assert dlmp("settle", state, "--meters", "m.csv") == 2
    assert "import less export" in capsys.readouterr().err


def test_a_flat_period_stays_flat_when_the_next_is_corrected(state):
    assert dlmp("correct", state, "--start", stamp(1), "--price", 30, "--flat", *WHY) == 0
    assert dlmp("correct", state, *SECOND, "--price", 41.5, *WHY) == 0
    totals(state, "--end", stamp(2))
    assert {row["price_p"] for row in table(state, "lines")} == {"30.000000"}


def test_a_correction_is_the_same_whether_it_is_made_at_once_or_later(tmp_path):
    """The fixed price of 50 stands for the coming periods, though this one's should be 20."""
    tables = {"sample_seconds": 15, "horizon_periods": 2}
    market = Market(tmp_path, days=0.1, market=tables)
    config = changed(market.config, substation={"price": 50, "price_file": None})
    found = []
    with Rig(config, state := tmp_path / "state") as rig:
        for period in (1, 2):
            rig.feed(market.messages(at(period)))
            price = "--start", stamp(1), "--price", 20, *WHY
            assert dlmp("correct", state, *price) == 0
            with Ledger(state) as ledger, journal.open_journal(ledger) as own:
                found.append(own.prices((0, 2**62)))
            (state / journal.FILE).unlink()
    assert found[0] == found[1] and '"battery"' in str(found[0]).split("owed")[1]


def test_no_period_is_billed_twice_and_no_penalty_is_dropped(state, capsys):
    charged = "--deviation-price", 100, *meters(state, "gen", -130), "--confirm"
    parts = [totals(state, *s, *charged, "--record", "week") for s in (("--end", stamp(2)), SECOND)]
    whole = totals(state, "--record", "month")
    assert column(state.parent / "out/statements.csv", "penalty")["gen"] < 0
    assert table(state, "run")[0]["replaces"] == "1 2"
    for row in table(state, "differences"):
        assert Decimal(row["before"]) == sum(part[row["account"]] for part in parts)
        assert abs(Decimal(row["difference"])) <= Decimal("0.1")
    assert dlmp("settle", state, *SECOND, "--record", "week") == 2
    assert "only a part of run 3" in capsys.readouterr().err
    assert totals(state, "--run", 3) == whole


def test_a_run_is_reproduced_after_the_daemon_has_gone_on(cleared, state, monkeypatch, capsys):
    market, start_ns = cleared[0], int(at(2).timestamp()) * 10**9
    with Rig(market.config, state) as rig:
        with rig.store.transaction():
            rig.store.add_smart_readings([(start_ns, "gen", 0.1 + 0j)])
            rig.store.mark_published(at(3), float("nan"))
        first = totals(state, "--record", "initial")
        # A correction that hangs holds up other corrections, and neither readers nor the daemon.
        with Ledger(state) as ledger, journal.open_journal(ledger, write=True):
            rig.feed(market.messages(at(5)))
            assert rig.store.last() == at(5) and totals(state, "--run", 1) == first
            monkeypatch.setattr(journal, "WAIT_SECONDS", 0.01)
            assert dlmp("correct", state, *SECOND, "--void", *WHY) == 2
            assert "under way" in capsys.readouterr().err
        with rig.store.transaction():
            rig.store.add_smart_readings([(start_ns, "gen", 0.2 + 0j)])
            rig.store.mark_published(at(3), 0)
        now = totals(state, "--end", stamp(4))
        assert now["gen"] != first["gen"] and now["pump"] != first["pump"]
        assert totals(state, "--run", 1) == first
    with closing(sqlite3.connect(state / "ledger.sqlite")) as database:
        database.executescript("DROP TRIGGER no_update_prices; UPDATE prices SET price_p = 7")
    assert dlmp("settle", state, "--run", 1) == 2 and "does not come out" in capsys.readouterr().err


def test_a_released_ledger_is_corrected_and_left_as_it_was(state, tmp_path, capsys):
    old = shutil.copytree(RELEASE / "state", tmp_path / "old")
    totals(old, "--record", "as it was")
    assert dlmp("correct", old, "--start", stamp(1), "--price", 50, *WHY) == 0
    assert totals(old, "--record", "corrected")["1"] == Decimal("22.79")  # 0.455831 MWh
    totals(old, "--run", 1)
    assert (tmp_path / "out/statements.csv").read_text() == (RELEASE / "statements.csv").read_text()
    assert (old / "ledger.sqlite").read_bytes() == (RELEASE / "state/ledger.sqlite").read_bytes()
    shutil.copy(old / journal.FILE, state)
    assert dlmp("settle", state) == 2 and "another ledger" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ([*SECOND, "--price", 41.5], "--reason needs a reason"),
        ([*SECOND, "--void", "--reason", "a\x1b[2Jb"], "one line of text"),
        ([*SECOND, "--price", 41.5, "--void", *WHY], "give one of"),
        ([*SECOND, "--price", 4150, *WHY], "add --confirm"),
        ([*SECOND, "--price", "nan", "--confirm", *WHY], "is no price"),
        ([*SECOND, "--price", 0.0415, *WHY], "far from the usual price"),
        ([*SECOND, "--account", "gen", "--mwh", 120, *WHY], "more than all accounts"),
        (["--start", stamp(2.2), "--void", *WHY], f"starts at {stamp(2)}"),
        (["--start", "2026-06-01", "--void", *WHY], "--end is missing"),
        (["--start", stamp(5), "--price", 30, *WHY], "operator/wholesale"),
        (["--start", stamp(-9), "--price", 30, *WHY], "was cleared"),
        (["--start", stamp(4), "--account", "gen", "--mwh", 0, *WHY], "has not ended"),
        ([*SECOND, "--account", "batery", "--mwh", 0, *WHY], "did you mean 'battery'"),
        ([*SECOND, "--account", "gen", "--mwh", "inf", *WHY], "check its unit"),
        (["--undo", 1, *WHY], "no correction 1"),
    ],
)
def test_a_bad_correction_is_named_and_leaves_nothing(state, capsys, options, words):
    assert dlmp("correct", state, *options) == 2
    assert words in capsys.readouterr().err
    assert dlmp("settle", state, "--history") == 0 and "No run" in capsys.readouterr().out
