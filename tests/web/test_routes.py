import json
from dataclasses import replace
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest

from dlmp.common.times import to_ns
from dlmp.daemon.http import served
from dlmp.daemon.service import Daemon
from dlmp.web.routes import offer_page
from tests.support.daemons import Market, Rig, at, get, stamp


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    """Its routes, on a store with three clearings."""
    folder = tmp_path_factory.mktemp("routes")
    market = Market(folder)
    with Rig(market.config, folder / "state") as rig:
        rig.feed(market.messages(at(3.2)))
    daemon = Daemon(market.config)
    offer_page(daemon, market.config)
    daemon.folder = folder / "state"
    with served(market.config.metrics, daemon.routes) as daemon.url:
        yield daemon


def ask(daemon, path):
    status, text = get(daemon.url + path)
    return status, json.loads(text)


@pytest.mark.parametrize(
    ("query", "binding", "cut"),
    [
        ("", [1, 2, 3], False),
        ("periods=2", [2, 3], True),
        (f"start={stamp(2)}&end={stamp(3)}", [2], False),
        ("start=2027-01-01", [], False),
    ],
)
def test_a_span_of_the_market(daemon, query, binding, cut):
    (run,) = ask(daemon, f"/api/market?{query}")[1]["runs"]
    assert [p["start"] for p in run["periods"] if p["binding"]] == list(map(stamp, binding))
    assert (len(run["periods"]), run["cut"]) == (len(binding) + 3 * bool(binding), cut)


@pytest.mark.parametrize(
    ("query", "words"),
    [
        ("market?periods=0", "from 1 to 2016"),
        ("market?periods=many", "from 1 to 2016"),
        ("market?period=3", "did you mean 'periods'?"),
        ("market?end=soon", "end 'soon'"),
        ("period", "start is missing"),
        ("period?start=2026-06-01&cleared_at=soon", "cleared_at 'soon'"),
        ("earnings?periods=0", "from 1 to 2016"),
        ("benefit?periods=9", "no parameter 'periods'"),
    ],
)
def test_a_bad_query_is_explained(daemon, query, words):
    status, answer = ask(daemon, f"/api/{query}")
    assert status == 400 and words in answer["error"]


@pytest.mark.parametrize(("period", "measured"), [(2, [True]), (3, [False]), (5, [False]), (9, [])])
def test_a_period_is_measured_once_it_has_ended(daemon, period, measured):
    periods = ask(daemon, f"/api/period?start={stamp(period)}")[1]["periods"]
    assert [bool(each["readings"]) for each in periods] == measured


def test_the_status_tells_when_the_last_price_has_run_out(daemon):
    for now, stale in ((3.9, False), (4.5, True)):
        daemon.metrics.status = replace(daemon.metrics.status, now_ns=to_ns(at(now)))
        status = ask(daemon, "/api/status")[1]
        assert status["cleared_at"] == stamp(3)
        assert "not subscribed to the broker" in status["troubles"]
        assert (f"the last binding period ended at {stamp(4)}" in status["troubles"]) == stale


@pytest.mark.parametrize(
    ("method", "host", "status"),
    [
        ("GET", "localhost:9477", 200),
        ("GET", "[::1]:9477", 200),
        ("GET", "market.example", 403),
        ("POST", "localhost", 501),
    ],
)
def test_on_loopback_it_only_reads_and_only_under_local_names(daemon, method, host, status):
    address = urlsplit(daemon.url)
    assert address.hostname == "127.0.0.1"
    connection = HTTPConnection(address.hostname, address.port, 30)
    connection.request(method, "/api/status", headers={"Host": host})
    assert connection.getresponse().status == status
    connection.close()
