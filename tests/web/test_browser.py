"""The page and the report, in headless Chromium."""

import re
from itertools import pairwise

import numpy as np
import pytest

from dlmp.common.flags import Flag, Quality
from dlmp.simulators.faults import Fault
from dlmp.simulators.world import World
from tests.support.brokers import Peer, embedded, wait_for
from tests.support.daemons import TOPICS, Market, at, is_online, process
from tests.support.views import chromium, dlmp, drawn, made, made_by_phase, trace, written

pytestmark = pytest.mark.slow

MARKUP = '</script><img src=x><a href="x"><b>a</b></a> &amp; %{y} $x$ <!--'
TAG = "<b>&lt;</b>"


@pytest.fixture(scope="module")
def opened():
    with chromium() as opened:
        yield opened


def report(folder, *runs):
    assert dlmp("report", *runs, "--out", folder / "report.html") == 0
    return (folder / "report.html").as_uri()


def point_at(page, chart, across, down):
    """Where a share of a chart's plotting area is on the screen."""
    area = page.locator(f"#{chart} .nsewdrag").first
    area.evaluate("area => area.scrollIntoView({block: 'end'})")
    box = area.bounding_box()
    return box["x"] + across * box["width"], box["y"] + down * box["height"]


def test_markup_in_any_name_is_shown_as_text(opened, tmp_path):
    buses = [*map(str, range(1, 32)), TAG, MARKUP]
    flags = [Flag(Quality.HELD, MARKUP)]
    own = written(
        tmp_path / "own",
        [made(t, buses, 0.1, flags, TAG, TAG) for t in (1, 2)],
        market=MARKUP,
        model=TAG,
        devices={MARKUP: f"bus {MARKUP}"},
        faults=[{"cleared_at": at(2), "device": MARKUP, "reason": MARKUP}],
        events=[{"time": at(1), "kind": TAG, "message": MARKUP}],
    )
    url = report(tmp_path, own, "--reference", written(tmp_path / "truth", [made(1, buses)]))
    with opened(url) as page:
        for id in ("title", "verdict", "bus", "flagged", "why-title", "chips", "spells", "log"):
            assert MARKUP in page.text_content(f"#{id}")
        for id in ("run", "scores", "binding", "flows", "setpoints"):
            assert TAG in page.text_content(f"#{id}")
        for id in ("line", "map", "errors", "spread", "power", "stored", "loading"):
            assert TAG in page.text_content(f"#{id}")
        assert "</sc…x$ <!--" in page.text_content("#profile")
        page.mouse.move(*point_at(page, "map", 0.1, 0.99))
        assert page.text_content("#map .hovertext").startswith(f"{MARKUP}: 36.4200 per MWh")
        assert page.locator("img, b, a[href], svg a").count() == 0
        assert page.faults == []
        assert [each for each in page.requests if not each.startswith(("data:", "blob:"))] == [url]


def test_a_price_is_explained_and_its_flags_are_seen_with_100_buses(opened, tmp_path):
    buses = list(map(str, range(1, 101)))
    clearings = [
        made(1, buses),
        made(2, buses[:-1], flags=[Flag(Quality.FALLBACK, "no model")]),
        made(4, buses),
    ]
    with opened(report(tmp_path, written(tmp_path / "own", clearings))) as page:
        assert page.input_value("#bus") == "100"
        assert "good 2026-06-01 16:00 UTC, binding. Bus 100: 39.99" in page.inner_text("#verdict")
        parts = " ".join(page.inner_text("#parts").split())
        for words in ("Energy 34.0000", "Losses 0.9900", "Congestion 5.0000", "lpv 198.0000"):
            assert words in parts
        assert "39.9900 90 % band: 39.6610 to 40.3190" in parts
        assert "9.9000 Its uncertainty is not known" in parts
        binding = " ".join(page.inner_text("#binding tbody").split())
        assert binding == "Active flow on line main -2.0000 MW ≥ -2.0000 5.00 per MW binds"
        # No line and no band crosses the period with no price, or the one never cleared.
        assert trace(page, "line", "bus 100")["y"][:7] == [36.99] * 2 + [None] * 3 + [39.99] * 2
        band = trace(page, "line", "90 % band")
        assert band["y"][:5] == pytest.approx([36.661] * 2 + [37.319] * 2 + [None])
        assert band["x"][5] == "2026-06-01 16:00:00.000"
        assert "fallback" in page.text_content("#line .barlayer")

        for chart, axis, start, size in (
            ("map", "y", "y", "height"),
            ("spread", "x", "x", "width"),
        ):
            ticks = page.locator(f"#{chart} .{axis}tick text").all()
            boxes = sorted((tick.bounding_box() for tick in ticks), key=lambda box: box[start])
            assert len(boxes) > 10
            assert all(a[start] + a[size] <= b[start] + 1 for a, b in pairwise(boxes))

        page.click("#flagged button")
        verdict = drawn(page).locator("#verdict")
        assert re.match("fallback .*Bus 100 has no price. Reason: no model", verdict.inner_text())
        page.locator("#flows").scroll_into_view_if_needed()
        assert 0 <= verdict.bounding_box()["y"] < 100

        page.mouse.click(*point_at(page, "map", 4.5 / 6, 0.495))
        page.wait_for_selector("#verdict:has-text('16:15 UTC, advisory. Bus 50: 35.49')")
        page.select_option("#column", "lpv")
        assert trace(drawn(page), "line", "bus 50")["y"][0] == 98
        assert page.faults == []


def test_a_buss_phases_are_explained_side_by_side_and_drawn_one_at_a_time(opened, tmp_path):
    own = written(tmp_path / "own", [made_by_phase(t, 13) for t in (1, 2)])
    with opened(report(tmp_path, own)) as page:
        assert "13 buses · 39 nodes" in page.inner_text("#about")
        assert "Bus 13.c: 37.38" in page.inner_text("#verdict")
        parts = " ".join(page.inner_text("#parts").split())
        assert "Phase a Phase b Phase c" in parts and "Congestion 0.0000 0.0000 5.0000" in parts
        assert "Active flow on line main.c" in " ".join(page.inner_text("#binding").split())
        assert trace(page, "line", "bus 13.a")["y"][0] == 31.36
        assert trace(page, "voltage", "bus 13.c")["y"][0] == 1 - 38 / 4000
        page.select_option("#phase", "b")
        assert trace(drawn(page), "spread", "loss")["y"] == [k / 100 for k in range(1, 39, 3)]
        page.mouse.click(*point_at(page, "map", 0.1, 0.99))
        page.wait_for_selector("#verdict:has-text('Bus 13.b: 31.37')")
        assert page.faults == []


def test_bare_prices_fit_a_phone(opened, tmp_path):
    (tmp_path / "p.csv").write_text("period_start,bus,price_p\n2026-06-01T15:00:00Z,a,-3\n")
    with opened(report(tmp_path, tmp_path / "p.csv"), width=380) as page:
        assert page.inner_text("#verdict").startswith("unstated 2026-06-01 15:00 UTC")
        assert [h.split(":")[0] for h in page.locator("h2:visible").all_inner_texts()] == [
            "Prices",
            "Why this price",
        ]
        assert trace(page, "snapshot", "p")["y"] == [-3]
        assert page.evaluate("document.documentElement.scrollWidth") <= 380
        assert page.faults == []


def test_the_daemons_page_follows_it_and_says_when_it_has_gone(opened, tmp_path):
    market, log = Market(tmp_path), tmp_path / "log"
    market.world = World(market.scenario.with_faults(Fault("silent", ("pmu3",), at(1.2))))
    market.rewrite(market={"horizon_periods": 2})
    with embedded() as broker, Peer(broker, TOPICS.status, TOPICS.price("6")) as peer:
        daemon = process(market.path, broker, log)
        try:
            wait_for(lambda: is_online(peer))
            url = re.search(r"http://127\.0\.0\.1:\d+/", log.read_text())[0]
            with opened(url) as page:
                assert page.is_visible("#waiting")
                page.wait_for_selector("#alarm:has-text('no current measurements')")
                market.send(peer, at(1.1))
                page.wait_for_selector("#verdict:has-text('15:15 UTC, binding')")
                page.select_option("#bus", "6")
                market.send(peer, at(2.6))
                page.wait_for_selector("#verdict.flagged:has-text('15:30 UTC, binding')")
                wait_for(lambda: len(peer.heard[TOPICS.price("6")]) == 2)
                sent = peer.last(TOPICS.price("6"))["periods"][0]
                said = f"Bus 6: {sent['price_p']:.2f} per MWh. Reason: {sent['reason']}"
                assert said in drawn(page).inner_text("#verdict")
                assert "pmu3 at bus 3: silent since" in page.inner_text("#chips .unsound")
                assert page.title().startswith("degraded") and page.is_hidden("#alarm")
                assert page.faults == []
                assert all(each.startswith((url, "data:", "blob:")) for each in page.requests)
                daemon.terminate()
                page.wait_for_selector("#alarm:has-text('does not answer')")
                assert "may be out of date" in page.inner_text("#alarm")
        finally:
            daemon.kill()
            daemon.wait()


def test_a_price_set_before_a_switching_says_so(opened, tmp_path):
    events = [{"time": at(t), "kind": "switching", "message": ""} for t in (1.2, 3.2)]
    own = written(tmp_path / "own", [made(t, ["a", "b"]) for t in (1, 2, 3)], events=events)
    with opened(report(tmp_path, own)) as page:
        said = []
        for period in "0123":
            page.fill("#period", period)
            verdict = drawn(page).inner_text("#verdict")
            said += [re.findall(r"switched at \S+ (\S+), after this price was set", verdict)]
        assert said == [["15:18"], [], ["15:48"], ["15:48"]]


def test_scarcity_prices_leave_the_others_their_colours(opened, tmp_path):
    buses = ["station", "market", "school", "homes"]
    shift = np.array([0, 0, 1e4, 1e4])
    flags = [Flag(Quality.SCARCITY, "cannot meet p_max_mw of line main")]
    own = written(tmp_path / "own", [made(1, buses), made(2, buses, shift, flags)])
    with opened(
        report(tmp_path, own, "--reference", written(tmp_path / "truth", [made(2, buses)]))
    ) as page:
        colours = page.evaluate("document.getElementById('map').data[0]")
        assert (colours["zmin"], colours["zmax"]) == pytest.approx((31, 36.33), abs=0.01)
        assert colours["colorscale"][-1][1] == colours["colorscale"][-2][1]
        assert "off the scale. Values reach from 31.00 to 10,039.03" in page.inner_text(
            "#map-title"
        )
        assert "advisory" not in page.inner_text("#flagged tbody tr")
        assert "advisory" not in page.text_content("#errors")
        assert page.evaluate("document.getElementById('spread').layout.xaxis.tickangle") == 0
        assert page.faults == []
