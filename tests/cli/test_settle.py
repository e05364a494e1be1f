from dataclasses import replace
from decimal import Decimal

import pytest

from tests.support.bills import dlmp, rows
from tests.support.daemons import TOPICS, Market, Rig, at, stamp

NAME = "=peak"


@pytest.fixture(scope="module")
def ledger(tmp_path_factory):
    """Three periods. `gen` has its own meter and makes 0.03 MW too little. The battery reports."""
    market = Market(folder := tmp_path_factory.mktemp("settle"), bids={"own_meter": ("gen",)})
    gen, peak = market.config.generator
    config = market.config.model_copy(update={"generator": (gen, replace(peak, id=NAME))})
    truth = []
    with Rig(config, folder / "state") as rig:
        rig.feed(market.messages(at(1)))
        for period in (1, 2, 3):
            clearing = rig.store.clearing(at(period))
            names = ("gen", "peak", "battery", "pump")
            power = dict(zip(names, clearing.dispatch.power[0], strict=True))
            market.world.dispatch(power | {"gen": power["gen"] - 0.03})
            report = {"time": stamp(period), "p_mw": power["battery"].real}
            assert rig.ask(TOPICS.report("battery"), report) is None
            messages, injection = [], 0
            for minute in range(1, 16):
                messages += market.messages(at(period + minute / 15))
                injection += market.world.truth.injection.mean(axis=0) / 15
            truth.append((clearing.prices, injection, power))
            rig.feed(messages)
    return folder / "state", truth


def settle(*arguments):
    return dlmp("settle", *arguments)


def test_statements_match_the_simulators_truth_and_balance(ledger, tmp_path, capsys):
    state, truth = ledger
    assert settle(state, "--out", tmp_path) == 0
    accounts = {row["account"]: row for row in rows(tmp_path / "statements.csv")}
    rent = sum(-0.25 * (p.price_p[0] @ s.real + p.price_q[0] @ s.imag) for p, s, _ in truth)
    assert rent > 0.1 and float(accounts["surplus"]["total"]) == pytest.approx(rent, abs=0.05)
    losses = sum(0.25 * injection.real.sum() for _, injection, _ in truth)
    assert float(accounts["surplus"]["metered_mwh"]) == pytest.approx(-losses, rel=1e-3)
    at_its_bus = sum(0.25 * injection[3].real for _, injection, _ in truth)
    assert float(accounts["gen"]["metered_mwh"]) == pytest.approx(at_its_bus, abs=1e-5)
    earned = sum(0.25 * prices.price_p[0, 4] * power["battery"].real for prices, _, power in truth)
    assert float(accounts["battery"]["total"]) == pytest.approx(earned, abs=0.01)
    assert [accounts[name]["estimated"] for name in ("gen", "battery", "pump")] == ["0", "0", "3"]
    assert sum(Decimal(row["total"]) for row in accounts.values()) == 0
    assert f"'{NAME}" in accounts and not rows(tmp_path / "gaps.csv")
    assert f"Settled {stamp(1)} to {stamp(4)}" in capsys.readouterr().out


def test_a_span_includes_its_start_and_not_its_end(ledger, tmp_path):
    assert settle(ledger[0], "--out", tmp_path, "--start", stamp(2), "--end", stamp(3)) == 0
    assert {row["period_start"] for row in rows(tmp_path / "lines.csv")} == {stamp(2)}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--start", "2026-06-02"], "no period of that span has ended"),
        (["--start", "2026-06-01T15:00"], "--start '2026-06-01T15:00': write"),
        (["--end", "01/06/2026"], "--end"),
        (["--deviation-price", "nan"], "--deviation-price"),
    ],
)
def test_bad_options_are_named(ledger, capsys, options, words):
    assert settle(ledger[0], *options) == 2
    assert words in capsys.readouterr().err


def test_a_folder_with_no_ledger_is_named(tmp_path, capsys):
    assert settle(tmp_path) == 2
    assert "no ledger here" in capsys.readouterr().err and not list(tmp_path.iterdir())
