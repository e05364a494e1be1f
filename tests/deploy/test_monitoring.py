"""The shipped scrape configuration, alerts and dashboard, on a real Prometheus."""

import json
import re
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlencode

import pytest

from dlmp.streamer.mqtt.broker import LOOPBACK, free_port
from tests.support.brokers import Peer, embedded, wait_for
from tests.support.daemons import TOPICS, Market, at, get, has_cleared, is_online, running

pytestmark = pytest.mark.slow

DEPLOY = Path(__file__).parents[2] / "deploy"
RULES = DEPLOY / "prometheus"
needs_prometheus = pytest.mark.skipif(
    not (shutil.which("prometheus") and shutil.which("promtool")), reason="no Prometheus"
)


@needs_prometheus
def test_promtool_passes_the_configuration_and_sees_every_alert_fire():
    for command in (["check", "config", "prometheus.yml"], ["test", "rules", "alerts.test.yml"]):
        subprocess.run(["promtool", *command], cwd=RULES, check=True)
    alerts = re.findall(r"- alert: (\w+)", (RULES / "alerts.yml").read_text())
    assert alerts == re.findall(r"- alertname: (\w+)", (RULES / "alerts.test.yml").read_text())


@needs_prometheus
def test_every_query_of_the_dashboard_and_every_metric_of_the_alerts_has_data(tmp_path):
    market, address = Market(tmp_path), f"{LOOPBACK}:{free_port()}"

    def series(query):
        with suppress(OSError, ValueError):
            text = get(f"http://{address}/api/v1/query?{urlencode({'query': query})}")[1]
            return json.loads(text).get("data", {}).get("result")

    with (
        embedded() as broker,
        Peer(broker, TOPICS.status) as peer,
        running(market.config, broker) as live,
    ):
        target = live.url.removeprefix("http://")
        text = (RULES / "prometheus.yml").read_text().replace("dlmp:9477", target)
        (tmp_path / "prometheus.yml").write_text(text.replace("15s", "1s"))
        shutil.copy(RULES / "alerts.yml", tmp_path)
        options = ["--config.file=prometheus.yml", "--storage.tsdb.path=data", "--log.level=error"]
        server = subprocess.Popen(
            ["prometheus", *options, f"--web.listen-address={address}"], cwd=tmp_path
        )
        try:
            wait_for(lambda: is_online(peer))
            market.send(peer, at(1))
            wait_for(lambda: has_cleared(peer, 1))
            wait_for(lambda: series("count_over_time(dlmp_lag_seconds[5m]) > 1"))
            wait_for(lambda: series("count_over_time(dlmp_price_per_mwh[5m]) > 1"))
            panels = json.loads((DEPLOY / "grafana/dashboard.json").read_text())["panels"]
            queries = [
                each["expr"].replace("$instance", target).replace("$__rate_interval", "1m")
                for panel in panels
                for each in panel["targets"]
            ]
            queries += set(re.findall(r"dlmp_\w+", (RULES / "alerts.yml").read_text()))
            assert len(queries) > 30 and [query for query in queries if not series(query)] == []
            assert not series("dlmp_no_such_metric")
            scraped = get(f"{live.url}/metrics")[1]
            subprocess.run(["promtool", "check", "metrics"], input=scraped, text=True, check=True)
        finally:
            server.kill()
            server.wait()
