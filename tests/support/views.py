"""Runs with known numbers, the report command, and a real browser."""

import json
import re
import shutil
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
import tomli_w

from dlmp.cli import main
from dlmp.files.results import ClearingFiles
from dlmp.files.run_record import ParticipantEntry, RunRecord
from dlmp.grid.limits import Limit
from dlmp.market.clearing import Clearing, Dispatch, LimitState, Prices
from tests.support.daemons import PERIOD, at

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")


def made(period, buses, shift=0.0, flags=(), unit="battery", line="main", horizon=3):
    """In period t, bus k pays 30 + t + k / 100, and the last bus 5 more."""
    t, k = np.meshgrid(period + np.arange(float(horizon)), np.arange(len(buses)), indexing="ij")
    limits = (*(Limit("voltage", bus, 0.95, 1.05) for bus in buses), Limit("line_p", line, -2, 2))
    return Clearing(
        cleared_at=at(period),
        period=PERIOD,
        prices=Prices(
            buses=tuple(buses),
            energy=30 + t,
            loss=k / 100 + shift,
            congestion=5.0 * (k == len(buses) - 1),
            voltage=0 * t,
            price_q=k / 10,
            extra={"price_p_se": 0 * t + 0.2, "price_q_se": t * np.nan, "lpv": 2.0 * k},
        ),
        dispatch=Dispatch(participants=(unit,), power=-t[:, :1] / 10 + 0j, energy_mwh=t[:, :1]),
        grid=LimitState(
            limits=limits,
            value=np.column_stack([1 - k / 4000, np.full(horizon, -2.0)]),
            shadow_price=np.column_stack([0 * t, np.full(horizon, -5.0)]),
        ),
        flags=tuple(flags),
    )


def made_by_phase(period, buses):
    """As `made`, over phases a, b and c of buses from 1. The line's limit is on phase c."""
    clearing = made(period, [str(1 + k // 3) for k in range(3 * buses)])
    phases = ("a", "b", "c") * buses
    limits = zip(clearing.grid.limits, [*phases, "c"], strict=True)
    return replace(
        clearing,
        prices=replace(clearing.prices, phases=phases),
        grid=replace(clearing.grid, limits=tuple(replace(n, phase=p) for n, p in limits)),
    )


def written(folder, clearings, **record):
    first = clearings[0]
    members = {
        name: ParticipantEntry(kind="storage", bus="1") for name in first.dispatch.participants
    }
    usual = {"model": folder.name, "participants": members}
    with ClearingFiles(folder, RunRecord(**usual | record)) as files:
        for clearing in clearings:
            files.write(clearing)
    return folder


def chain(folder, end="end", second="second", unit="dear"):
    """Two undated periods. Lines `first` and `second` bind, so prices step from 30 to 50 to 80."""
    lines = [("first", "head", "mid", 1.5), (second, "mid", end, 0.5), ("spur", "head", "side", 9)]
    market = {
        "market": {"horizon_periods": 2},
        "substation": {"bus": "head", "price": 30},
        "bus": [
            {"id": bus, "nominal_kv": 11, "load_mw": load}
            for bus, load in (("head", 0), ("mid", 2), (end, 1), ("side", 1))
        ],
        "line": [
            {"id": id, "from_bus": a, "to_bus": b, "r_ohm": 0.1, "x_ohm": 0.1, "p_max_mw": most}
            for id, a, b, most in lines
        ],
        "generator": [
            {"id": id, "bus": bus, "p_max_mw": 5, "cost_linear": cost}
            for id, bus, cost in (("cheap", "mid", 50), (unit, end, 80))
        ],
    }
    (folder / "chain.toml").write_text(tomli_w.dumps(market))
    return folder / "chain.toml"


def dlmp(*args):
    with pytest.raises(SystemExit) as stop:
        main(list(map(str, args)))
    return stop.value.code


def report_data(path):
    """The JSON inside a report."""
    text = path.read_text(encoding="utf-8")
    return json.loads(re.search(r'id="data" type="application/json">(.*?)</script>', text)[1])


@contextmanager
def chromium():
    """Its `open` gives a drawn page, whose `faults` and `requests` list what it has done."""
    if not CHROMIUM:
        pytest.skip("Chromium is not installed")
    playwright = pytest.importorskip("playwright.sync_api")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=CHROMIUM)

        # Far from UTC, so that a time in the viewer's zone would show.
        context = browser.new_context(timezone_id="Asia/Kolkata")

        @contextmanager
        def opened(url, width=1280):
            page = context.new_page()
            page.set_viewport_size({"width": width, "height": 900})
            page.set_default_timeout(90_000)
            page.faults, page.requests = [], []
            page.on("console", lambda message: page.faults.append(message.text))
            page.on("pageerror", lambda error: page.faults.append(str(error)))
            page.on("request", lambda request: page.requests.append(request.url))
            page.goto(url)
            yield drawn(page)
            page.close()

        yield opened
        browser.close()


def drawn(page):
    page.wait_for_selector("body[aria-busy=false]")
    return page


def view(page, name):
    """The page, on another of its views."""
    drawn(page).click(f"nav a:text-is('{name}')")
    return drawn(page)


def words(page, selector):
    return " ".join(page.inner_text(selector).split())


def trace(page, chart, name):
    """The points that a chart was given under a name."""
    traces = page.evaluate(f"document.getElementById('{chart}').data")
    return next(each for each in traces if each.get("name") == name)
