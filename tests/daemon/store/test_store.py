import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from dlmp.common.errors import InputError
from dlmp.common.times import to_ns
from dlmp.daemon.store.audit import largest_difference
from dlmp.daemon.store.ledger import Ledger
from dlmp.daemon.store.schema import StoreError
from dlmp.daemon.store.store import Store
from dlmp.engine.pipeline import Result
from tests.support.daemons import TOPICS, Market, Rig, at, changed, stamp

pytestmark = pytest.mark.slow


@pytest.fixture
def market(tmp_path):
    return Market(tmp_path)


@pytest.fixture
def rig(market, tmp_path):
    with Rig(market.config, tmp_path / "state") as rig:
        rig.feed(market.messages(at(2)))
        yield rig


def result_of(store, period):
    inputs = store.inputs(at(period))
    return Result(
        clearing=store.clearing(at(period)),
        case=inputs.case,
        assessment=inputs.assessment,
        metered={},
        seconds=0,
    )


def test_a_stored_clearing_is_reproduced_by_a_reader_while_the_daemon_runs(rig, tmp_path):
    with Ledger(tmp_path / "state") as ledger:
        assert ledger.detailed() == [at(1), at(2)]
        assert ledger.clearing(at(2)).prices.loss.max() > 0.1
        assert largest_difference(ledger, at(2)) < 1e-6


def test_a_period_cannot_get_a_second_price(rig):
    with pytest.raises(StoreError, match="UNIQUE"), rig.store.transaction():
        rig.store.add_clearing(result_of(rig.store, 2), {})
    with closing(sqlite3.connect(rig.store.path)) as database:
        for statement in ("UPDATE prices SET price_p = 0", "DELETE FROM prices"):
            with pytest.raises(sqlite3.IntegrityError, match="never changed"):
                database.execute(statement)


def test_extra_columns_are_kept(rig):
    result = result_of(rig.store, 2)
    prices, dispatch = result.clearing.prices, result.clearing.dispatch
    lpv = np.zeros_like(prices.energy) + np.array([np.nan, 1, 2, 3, 4, 5])
    clearing = replace(
        result.clearing,
        cleared_at=at(3),
        prices=replace(prices, extra={"lpv": lpv}),
        dispatch=replace(dispatch, extra={"payment_x": np.ones(dispatch.power.shape)}),
    )
    with rig.store.transaction():
        rig.store.add_clearing(replace(result, clearing=clearing), {})
    np.testing.assert_array_equal(rig.store.table("prices", at(3))["lpv"], lpv[0])
    assert rig.store.table("setpoints", at(3))["payment_x"].tolist() == [1] * 4


@pytest.mark.parametrize("limit", [{"inputs_days": 0.001}, {"inputs_mb": 0.001}])
def test_retention_never_cuts_the_ledger_or_what_is_owed(market, tmp_path, limit):
    with Rig(changed(market.config, store=limit), tmp_path / "state") as rig:
        rig.feed(market.messages(at(3)), publish=False)
        assert rig.store.detailed() == [at(1), at(2), at(3)]
        rig.feed()
        rig.feed(market.messages(at(4)))
        assert rig.store.detailed() == [at(4)]
        assert len(rig.store.table("prices")) == 4 * 6
        with pytest.raises(InputError, match="no inputs are kept"):
            rig.store.inputs(at(1))


def test_a_second_daemon_is_refused_and_told_of_the_first(rig, market, tmp_path):
    with pytest.raises(InputError, match=r"another daemon \(process \d+\)"):
        Store(tmp_path / "state", market.config, "data")


def test_another_market_period_or_clock_is_refused(rig, market, tmp_path):
    rig.store.close()
    for keys, clock, word in [
        ({"name": "other"}, "data", "market"),
        ({"period_minutes": 5}, "data", "period_minutes"),
        ({}, "wall", "clock"),
    ]:
        with pytest.raises(InputError, match=f"its {word} is"):
            Store(tmp_path / "state", changed(market.config, market=keys), clock)


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("PRAGMA user_version = 3", "version is 3.*upgrade dlmp"),
        ("PRAGMA application_id = 7", "not a ledger"),
        (None, "not a database"),
    ],
)
def test_a_newer_or_foreign_file_is_refused_and_left_alone(market, tmp_path, statement, message):
    Store(tmp_path, market.config, "data").close()
    path = tmp_path / "ledger.sqlite"
    if statement:
        with closing(sqlite3.connect(path)) as database:
            database.execute(statement)
    else:
        path.write_text("some text\n" * 100)
    before = path.read_bytes()
    with pytest.raises(InputError, match=message):
        Store(tmp_path, market.config, "data")
    with pytest.raises(InputError, match=message):
        Ledger(tmp_path)
    assert path.read_bytes() == before


def test_a_withdrawal_writes_its_own_rows_and_a_standing_bid_keeps_its_id(market, tmp_path):
    topic, first = TOPICS.bid("gen"), {"id": "first", "p_max_mw": 0.1}
    with Rig(market.config, tmp_path / "state") as rig:
        rig.feed(market.messages(at(0.2)))
        reply = rig.ask(topic, first)
        for k in range(2, 40):
            rig.ask(topic, {"id": str(k), "cost_linear": 5, "start": stamp(k), "end": stamp(k + 1)})
        before = rig.store._database.total_changes
        assert rig.ask(topic, {"id": "w", "withdraw": "7"})["accepted"]
        # The bid, the request, and the end of the bid in the history.
        assert rig.store._database.total_changes - before == 3
        assert rig.store.bids()["gen"] == rig.pipeline.book.bids["gen"]
        with rig.store.transaction():
            rig.store.prune(to_ns(at(96 * 400)), 0)
        assert [bid.id for bid in rig.store.bids()["gen"]] == ["first"]
        assert rig.store.request("gen", "w") is None and rig.ask(topic, first) == reply
        assert rig.store.request("gen", "first")
