"""The page and the report, in headless Chromium."""

import csv
import re
from contextlib import ExitStack
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from dlmp.common.flags import Flag, Quality
from dlmp.daemon.http import served
from dlmp.daemon.service import Daemon
from dlmp.daemon.store.accounts import settle_ledger
from dlmp.grid.limits import rating
from dlmp.market.clearing import LimitState
from dlmp.simulators.faults import Fault
from dlmp.simulators.world import World
from dlmp.web.routes import offer_page
from tests.support import lane
from tests.support.daemons import Market, Rig, at, changed, stamp
from tests.support.views import (
    chain,
    chromium,
    dlmp,
    drawn,
    made,
    made_by_phase,
    trace,
    view,
    words,
    written,
)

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


def choose_bus(page, name):
    page.fill("#bus", name)
    page.press("#bus", "Enter")
    return drawn(page)


def every_view(page):
    for name in page.locator("nav a").all_inner_texts():
        yield view(page, name)


# What reaches beyond the screen, or hides some of itself behind a scroll bar.
CUT_OFF = """() => [...document.querySelectorAll("html, main div:not(.chart *), main ul")]
    .filter((e) => e.scrollWidth > e.clientWidth + 1 && e.clientWidth && !e.matches(".chart"))
    .map((e) => e.id || e.parentElement?.id || e.tagName)"""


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
        page.mouse.move(*point_at(view(page, "Prices"), "map", 0.1, 0.99))
        assert page.text_content("#map .hovertext").startswith(f"{MARKUP}: 36.4200 per MWh")
        assert len(list(every_view(page))) == 9
        for id in ("title", "verdict", "sound", "extremes", "attention", "list", "flagged"):
            assert MARKUP in page.text_content(f"#{id}")
        for id in ("why-title", "chips", "spells", "log"):
            assert MARKUP in page.text_content(f"#{id}")
        for id in ("run", "cause", "scores", "binding", "flows", "setpoints", "unit-title"):
            assert TAG in page.text_content(f"#{id}")
        for id in ("line", "map", "errors", "spread", "power", "stored", "loading"):
            assert TAG in page.text_content(f"#{id}")
        assert "</sc…x$ <!--" in page.text_content("#profile")
        assert page.locator("img, b, a:not([href^='#']), svg a").count() == 0
        assert page.faults == []
        asked = {each for each in page.requests if not each.startswith(("data:", "blob:"))}
        assert asked == {url}


def test_a_price_is_explained_and_its_flags_are_seen_with_100_buses(opened, tmp_path):
    buses = list(map(str, range(1, 101)))
    clearings = [
        made(1, buses),
        made(2, buses[:-1], flags=[Flag(Quality.FALLBACK, "no model")]),
        made(4, buses),
    ]
    with opened(report(tmp_path, written(tmp_path / "own", clearings))) as page:
        assert words(page, "#sound").startswith("Yes.")
        assert words(page, "#extremes").startswith(
            "Dearest: 39.99 ± 0.33 at bus 100 Cheapest: 34.00 ± 0.33 at bus 1 "
        )
        assert "line main): 5.00 of the 5.99 between them. Losses: +0.99" in words(page, "#cause")
        assert "flagged, the last being 2026-06-01 15:30" in words(page, "#attention")
        page.click("#extremes a")
        assert drawn(page).input_value("#bus") == "100"
        assert "good 2026-06-01 16:00 UTC, binding. Bus 100: 39.99" in page.inner_text("#verdict")
        for said in (
            *("Energy 34.0000", "Losses 0.9900", "Congestion 5.0000"),
            "(lpv) 198.0000 Per hour and MW of standard deviation",
            "39.9900 90 % band: 39.6610 to 40.3190",
            "9.9000 Its uncertainty is not known",
        ):
            assert said in words(page, "#parts")
        binding = words(page, "#binding tbody")
        assert binding == "Active flow on line main -2.0000 MW ≥ -2.0000 5.00 per MW binds"
        # No line and no band crosses the period with no price, or the one never cleared.
        assert trace(page, "line", "bus 100")["y"][:7] == [36.99] * 2 + [None] * 3 + [39.99] * 2
        band = trace(page, "line", "90 % band")
        assert band["y"][:5] == pytest.approx([36.661] * 2 + [37.319] * 2 + [None])
        assert band["x"][5] == "2026-06-01 16:00:00.000"
        assert "fallback" in page.text_content("#line .barlayer")

        view(page, "Prices")
        for chart, axis, start, size in (
            ("map", "y", "y", "height"),
            ("spread", "x", "x", "width"),
        ):
            ticks = page.locator(f"#{chart} .{axis}tick text")
            boxes = ticks.evaluate_all("all => all.map(e => e.getBoundingClientRect().toJSON())")
            boxes.sort(key=lambda box: box[start])
            assert len(boxes) > 10
            assert all(a[start] + a[size] <= b[start] + 1 for a, b in pairwise(boxes))

        page.click("#flagged a")
        verdict = drawn(page).locator("#verdict")
        assert re.match("fallback .*Bus 100 has no price. Reason: no model", verdict.inner_text())
        assert page.evaluate("scrollY") > 0 and 0 <= verdict.bounding_box()["y"] < 100

        page.mouse.click(*point_at(page, "map", 4.5 / 6, 0.495))
        page.wait_for_selector("#verdict:has-text('16:15 UTC, advisory. Bus 50: 35.49')")
        view(page, "Node").select_option("#column", "lpv")
        assert trace(drawn(page), "line", "bus 50")["y"][0] == 98
        assert "per hour and MW" in page.text_content("#line .ytitle")

        # The battery draws a tenth of the period's number in MW, at bus 1, for a quarter hour.
        paid = sum(-t / 10 * (30 + t) / 4 for t in (1, 2, 4))
        assert f"Binding periods 3 -0.175 {paid:.2f}" in words(
            view(page, "Participant"), "#earnings"
        )
        assert "35.0000 per MWh. 90 % band: 34.6710 to 35.3290" in words(page, "#unit-now")
        assert trace(page, "unit-power", "active, MW")["y"][:4] == [-0.1, -0.1, -0.2, -0.2]
        assert page.faults == []


def test_the_table_of_8000_nodes_is_sorted_searched_and_saved_and_a_link_returns(opened, tmp_path):
    buses = [*(f"n{k}" for k in range(7999)), "=n799,9"]
    clearings = [replace(made(t, buses), grid=None) for t in (1, 2)]
    with opened(report(tmp_path, written(tmp_path / "own", clearings))) as page:
        names = page.locator("#list tbody a")
        assert names.all_inner_texts()[:2] == ["=n799,9", "n7998"] and names.count() == 25
        page.click("#list p button")
        assert names.count() == 125 and "125 of 8,000 rows" in words(page, "#list")
        page.fill("#period", "0")
        page.fill("#find", "N799")
        drawn(page).click("#list th button:text-is('Price')")
        found = ["n799", *(f"n799{k}" for k in range(9)), "=n799,9"]
        assert drawn(page) and names.all_inner_texts() == found
        assert page.evaluate("document.activeElement.textContent") == "Price"
        with page.expect_download() as saved:
            page.click("#download")
        rows = list(csv.DictReader(saved.value.path().read_text().splitlines()))
        assert [row["bus"] for row in rows] == [*found[:-1], "'=n799,9"]
        assert [rows[0][key] for key in ("period_start", "price_p")] == [stamp(1), "38.99"]

        assert f"period={stamp(1)}" in page.url
        page.reload()
        assert drawn(page) and names.all_inner_texts() == found
        assert "15:15 UTC" in words(page, "#verdict") and page.input_value("#find") == "N799"
        page.evaluate("location.hash = 'period=2020-01-01T00:00Z'")
        page.wait_for_selector("#held:has-text('There is no period 2020-01-01T00:00Z here')")
        page.go_back()
        page.wait_for_selector("#list:not(:has-text('n7989'))")
        assert page.faults == []


def test_runs_are_ranked_on_the_periods_and_buses_that_they_share(opened, tmp_path):
    truth = written(tmp_path / "truth", [made(t, ["a", "b", "c"]) for t in (1, 2, 3)])
    # The worse misses the hard period and the last bus, so over its own it would seem better.
    shifts = {1: 9.0, 2: 0.1, 3: 0.1}
    better = written(tmp_path / "better", [made(t, ["a", "b", "c"], shifts[t]) for t in shifts])
    short = [made(t, ["a", "b", "c"], 0.5) for t in (2, 3)]
    short = [replace(c, prices=c.prices.at(np.array([True, True, False]))) for c in short]
    url = report(tmp_path, written(tmp_path / "worse", short), better, "--reference", truth)
    with opened(f"{url}#view=comparison") as page:
        assert "same 4 prices, which all of them have: 2 periods and 2 buses" in words(
            page, "#shared"
        )
        rows = [row.split("\t") for row in page.locator("#scores tbody tr").all_inner_texts()]
        assert [(row[0], row[3], row[-2]) for row in rows] == [
            ("better", "0.1000", "5"),
            ("worse", "0.5000", "0"),
        ]


def test_a_line_that_binds_at_both_ends_has_one_row_with_all_its_cost(opened, tmp_path):
    grid = LimitState(
        limits=rating("main", 2),
        value=np.full((1, 2), 2.0),
        shadow_price=np.array([[17.63, 16.37]]),
    )
    own = written(tmp_path / "own", [replace(made(1, ["a", "b"], horizon=1), grid=grid)])
    with opened(report(tmp_path, own) + "#view=node") as page:
        said = "Apparent power on line main, both ends 2.0000 MVA ≤ 2.0000 34.00 per MVA binds"
        assert words(page, "#binding tbody") == said
        assert view(page, "Voltages and flows").locator("#flows tbody tr").count() == 1


def test_events_before_the_window_and_a_switching_after_a_price_are_told(opened, tmp_path):
    events = [{"time": at(t), "kind": "switching", "message": f"at {t}"} for t in (1.2, 3.2)]
    own = written(tmp_path / "own", [made(t, ["a", "b"]) for t in (1, 2, 3, 9)], events=events)
    with opened(report(tmp_path, own, "--end", stamp(4))) as page:
        said = []
        for period in "0123":
            page.fill("#period", period)
            verdict = drawn(page).inner_text("#verdict")
            said += [re.findall(r"switched at \S+ (\S+), after this price was set", verdict)]
        assert said == [["15:18"], [], ["15:48"], ["15:48"]]
    with opened(report(tmp_path, own, "--start", stamp(9)) + "#view=events") as page:
        assert words(page, "#log") == "No event is recorded since 2026-06-01 17:00 UTC."
        assert words(page, "#earlier tbody").startswith("2026-06-01 15:48 switching at 3.2")


def test_an_undated_clearing_is_drawn_and_explained_on_a_phone(opened, tmp_path, capsys):
    market, line = (
        chain(tmp_path, end=TAG, second=TAG, unit=f"a{TAG}"),
        f"Active flow on line {TAG}",
    )
    assert dlmp("clear", market, "--model", "lindistflow", "--out", tmp_path / "out") == 0
    with opened(report(tmp_path, tmp_path / "out"), width=360) as page:
        assert "1970" not in capsys.readouterr().out.replace(str(tmp_path), "")
        assert words(page, "#cause").startswith(
            f"The limit on {line.lower()}: 30.00 of the 50.00 between them. "
            "The limit on active flow on line first: +20.00"
        )
        for _ in every_view(page):
            assert page.evaluate(CUT_OFF) == []
        assert not re.search("1970|Jan", page.text_content("main") + page.text_content("#desk"))
        assert f"{line} +30.0000 Active flow on line first +20.0000" in " ".join(
            page.locator("#additions td").all_text_contents()
        )
        assert "The market costs" in page.text_content("#benefit-answer")

        nodes = trace(view(page, "Feeder"), "diagram", "nodes")
        assert nodes["marker"]["color"] == pytest.approx([30, 50, 80, 30])
        at_bus = dict(
            zip(nodes["customdata"], zip(nodes["x"], nodes["y"], strict=True), strict=True)
        )
        marked = trace(page, "diagram", "line at its limit")
        ends = set(zip(marked["x"], marked["y"], strict=True)) - {(None, None)}
        assert len(set(at_bus.values())) == 4
        assert ends == {at_bus[bus] for bus in ("head", "mid", TAG)}
        assert TAG in page.text_content("#diagram") and page.locator("b, svg a").count() == 0

        # A finger that moves over a chart scrolls the page.
        x, y = point_at(view(page, "Prices"), "map", 0.5, 0.8)
        before, touch = page.evaluate("scrollY"), page.context.new_cdp_session(page)
        for kind, points in (
            ("touchStart", [{"x": x, "y": y}]),
            *(("touchMove", [{"x": x, "y": y - 30 * k}]) for k in range(1, 6)),
            ("touchEnd", []),
        ):
            touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
        assert page.evaluate("scrollY") > before + 50
        assert page.faults == []


def test_a_buss_phases_are_explained_side_by_side_and_drawn_one_at_a_time(opened, tmp_path):
    own = written(tmp_path / "own", [made_by_phase(t, 13) for t in (1, 2)])
    with opened(report(tmp_path, own) + "#view=node") as page:
        assert "13 buses · 39 nodes" in page.inner_text("#about")
        assert "Bus 13.c: 37.38" in page.inner_text("#verdict")
        parts = words(page, "#parts")
        assert "Phase a Phase b Phase c" in parts and "Congestion 0.0000 0.0000 5.0000" in parts
        assert "Active flow on line main.c" in words(page, "#binding")
        assert trace(page, "line", "bus 13.a")["y"][0] == 31.36
        view(page, "Voltages and flows")
        assert trace(page, "voltage", "bus 13.c")["y"][0] == 1 - 38 / 4000
        stops = "all => all.filter(tool => tool.tabIndex >= 0).length"
        assert page.locator("#limits .modebar-btn").evaluate_all(stops) == 3
        page.locator("#voltage .modebar-btn").first.press("ArrowRight")
        assert page.evaluate("document.activeElement.dataset.title") == "Zoom"
        view(page, "Prices").select_option("#phase", "b")
        assert trace(drawn(page), "spread", "loss")["y"] == [k / 100 for k in range(1, 39, 3)]
        page.mouse.click(*point_at(page, "map", 0.1, 0.99))
        page.wait_for_selector("#verdict:has-text('Bus 13.b: 31.37')")
        assert "Bus 2.a: " in words(choose_bus(page, "2"), "#verdict")
        assert 'There is no bus "99"' in words(choose_bus(page, "99"), "#held")
        assert page.faults == []


def test_a_calibrations_findings_and_its_feeder_by_phase(opened, tmp_path):
    market = lane.market_file(tmp_path, live=True)
    lane.recording(1).to_csv(recording := tmp_path / "recording.csv", index=False)
    script = tmp_path / "lane.dss"
    script.write_text(script.read_text() + "\nEdit Line.head_mill length=4\n")
    options = ("--config", market, "--model", "calibrated", "--out", tmp_path / "out")
    assert dlmp("replay", recording, *options) == 0
    with opened(report(tmp_path, tmp_path / "out", "--no-benefit")) as page:
        assert "against the network file" in words(page, "#attention")
        assert re.search(
            r"head_mill.* is \d+% shorter", words(view(page, "Calibration"), "#findings")
        )
        view(page, "Feeder").select_option("#phase", "c")
        names = drawn(page).evaluate("document.getElementById('diagram').data.map(t => t.name)")
        assert "nodes c" in names and "nodes a" not in names
        assert "farm.c" in trace(page, "diagram", "nodes c")["customdata"]
        assert page.faults == []


def test_bare_prices_fit_a_phone(opened, tmp_path):
    (tmp_path / "p.csv").write_text("period_start,bus,price_p\n2026-06-01T15:00:00Z,a,-3\n")
    with opened(report(tmp_path, tmp_path / "p.csv"), width=380) as page:
        assert page.inner_text("#verdict").startswith("unstated 2026-06-01 15:00 UTC")
        assert page.locator("nav a").all_inner_texts() == ["Overview", "Prices", "Node"]
        assert words(page, "#extremes") == "Every bus pays -3.00 per MWh."
        assert all(page.evaluate(CUT_OFF) == [] for _ in every_view(page))
        assert trace(page, "snapshot", "p")["y"] == [-3]
        assert page.faults == []


def test_the_daemons_page_follows_it_and_says_when_it_does_not(opened, tmp_path, monkeypatch):
    market = Market(tmp_path, days=0.1, market={"horizon_periods": 2})
    market.world = World(market.scenario.with_faults(Fault("silent", ("pmu3",), at(3.2), at(4.7))))
    daemon, troubles = Daemon(market.config), ["no current measurements"]
    offer_page(daemon, market.config)
    daemon.folder, daemon.troubles = tmp_path / "state", lambda: troubles
    with (
        Rig(market.config, daemon.folder) as rig,
        ExitStack() as serving,
        opened(url := serving.enter_context(served(market.config.metrics, daemon.routes))) as page,
    ):

        def run_to(period):
            rig.feed(market.messages(at(period + (0.6 if period == 4 else 0.1))))
            return f"#verdict:has-text('{at(period):%H:%M} UTC, binding')"

        assert page.is_visible("#waiting")
        page.wait_for_selector("#alarm:has-text('no current measurements')")
        troubles.clear()
        page.wait_for_selector(run_to(1))
        drawn(page).focus("#list a:text-is('6')")
        page.wait_for_selector(run_to(3))
        assert drawn(page).evaluate("document.activeElement.textContent") == "6"
        page.keyboard.press("Enter")
        price = rig.store.clearing(at(3)).prices.price_p[0, 5]
        assert f"Bus 6: {price:.2f} per MWh." in drawn(page).inner_text("#verdict")

        # All four periods are good, so they are one bar of the quality strip.
        page.mouse.click(*point_at(page, "line", 1.5 / 4, -0.05))
        page.wait_for_selector("#held:has-text('not following the market')")
        run_to(4)
        page.wait_for_selector("#verdict:has-text('The latest binding period is degraded')")
        assert "15:30 UTC, binding" in words(page, "#verdict")
        drawn(page).click("#latest")
        assert "16:00 UTC" in words(drawn(page), "#verdict.flagged") and page.is_hidden("#held")
        assert page.title().startswith("degraded") and page.is_hidden("#alarm")
        assert "pmu3 bus 3 2026-06-01 16:00" in words(view(page, "Devices and events"), "#spells")

        assert "15:45" in words(view(page, "Voltages and flows"), "#measured-title")
        assert page.locator("#measured-voltages tbody tr").count() == 5
        assert "measurements suggest" in words(view(page, "Feeder"), "#feeder-note")
        total = settle_ledger(rig.store, None, None, None, None).statements[0]
        view(page, "Participant").select_option("#participant", total.account)
        assert words(drawn(page), "#settled").endswith(f"Total {total.total}")
        view(page, "Benefit").click("#work-out")
        page.wait_for_selector("#benefit-answer:has-text('The market costs')")

        assert page.is_hidden("#shadow")
        rig.reload(changed(market.config, market={"shadow": True}))
        monkeypatch.setattr(Daemon, "config", property(lambda _: rig.worker.config))
        page.wait_for_selector(run_to(6))
        assert "no setpoint is sent, and nothing is billed" in words(page, "#shadow")

        # A link leads to a period that is older than those which the page would hold.
        monkeypatch.setattr("dlmp.web.run._MOST_PRICES", 12)
        page.evaluate(f"location.hash = 'history=24&period={stamp(1)}'")
        page.wait_for_selector("#period[max='1']")
        assert "15:15 UTC, binding" in words(drawn(page), "#verdict")
        page.click("#latest")
        page.wait_for_selector(run_to(6))

        verdict = view(page, "Overview").locator("#verdict")
        colour = "bar => getComputedStyle(bar).backgroundColor"
        green = verdict.evaluate(colour)
        assert verdict.inner_text().startswith("good") and page.faults == []
        assert all(each.startswith((url, "data:", "blob:")) for each in page.requests)
        serving.close()
        page.wait_for_selector("#verdict:has-text('not connected: was good')")
        assert verdict.evaluate(colour) != green and "may be out of date" in words(page, "#alarm")
        assert words(drawn(page), "#sound").startswith("Not known")


def test_scarcity_prices_leave_the_others_their_colours(opened, tmp_path):
    buses = ["station", "market", "school", "homes"]
    shift = np.array([0, 0, 1e4, 1e4])
    flags = [Flag(Quality.SCARCITY, "cannot meet p_max_mw of line main")]
    own = written(tmp_path / "own", [made(1, buses), made(2, buses, shift, flags)], shadow=[at(2)])
    url = report(tmp_path, own, "--reference", written(tmp_path / "truth", [made(2, buses)]))
    with opened(url + "#view=prices") as page:
        colours = page.evaluate("document.getElementById('map').data[0]")
        assert (colours["zmin"], colours["zmax"]) == pytest.approx((31, 36.33), abs=0.01)
        assert colours["colorscale"][-1][1] == colours["colorscale"][-2][1]
        assert "off the scale. Values reach from 31.00 to 10,039.03" in words(page, "#map-title")
        assert "advisory" not in page.inner_text("#flagged tbody tr")
        assert page.evaluate("document.getElementById('spread').layout.xaxis.tickangle") == 0
        assert words(page, "#shadow").startswith("Shadow mode. In this period no setpoint was sent")
        assert "advisory" not in view(page, "Comparison").text_content("#errors")
        assert page.faults == []
