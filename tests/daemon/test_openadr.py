import json
import threading
import time
from datetime import timedelta
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qs, urlsplit

import jsonschema
import openadr3
import pytest
import toadr3.models

from dlmp.common.errors import InputError
from dlmp.daemon.openadr import OpenAdr, vtn
from dlmp.daemon.openadr.events import price_events
from dlmp.grid.nodes import Node
from tests.support.brokers import wait_for
from tests.support.field import made_clearing, market

TABLE = {"program_id": "nodal-1", "currency": "EUR"}


def record(required, **optional):
    """Stricter than the standard in one way: a key that it does not name is refused."""
    properties = required | optional
    return {
        "type": "object",
        "required": list(required),
        "properties": properties,
        "additionalProperties": False,
    }


def many(item):
    return {"type": "array", "items": item}


# The constraints that OpenADR 3.1's OpenAPI file puts on the parts of `eventRequest` in use.
SHORT = {"type": "string", "minLength": 1, "maxLength": 128}
PERIOD = record(
    {},
    start={"type": "string", "pattern": r"^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?Z$"},
    duration={"type": "string", "pattern": r"^PT(?=\d)(\d+H)?(\d+M)?(\d+(\.\d+)?S)?$"},
)
PAYLOAD = record({"type": SHORT, "values": many({"type": ["number", "string"]})})
EVENT = record(
    {"programID": SHORT | {"pattern": "^[a-zA-Z0-9_-]*$"}},
    eventName={"type": "string"},
    targets=many(SHORT),
    payloadDescriptors=many(
        record(
            {"objectType": {"const": "EVENT_PAYLOAD_DESCRIPTOR"}, "payloadType": SHORT},
            units=SHORT,
            currency={"type": "string"},
        )
    ),
    intervalPeriod=PERIOD,
    intervals=many(
        record({"id": {"type": "integer"}, "payloads": many(PAYLOAD)}, intervalPeriod=PERIOD)
    ),
)


@pytest.mark.parametrize("seconds", [900, 86_400, 90, 7.5])
def test_clients_of_both_versions_read_the_prices(seconds):
    cleared = made_clearing(period=timedelta(seconds=seconds))
    table = TABLE | {"targets": {"b1": "depot"}}
    new = price_events(cleared, market(openadr=table))["b1"]
    old = price_events(cleared, market(openadr=table | {"standard": "3.0"}))["b1"]
    jsonschema.validate(new, EVENT)
    events = openadr3.Event.from_raw(new), toadr3.models.Event.model_validate(old)
    assert events[0].targets == events[1].targets[0].values == ["depot"]
    for event in events:
        descriptor = event.payload_descriptors[0]
        assert (descriptor.units, descriptor.currency) == ("KWH", "EUR")
        assert [i.interval_period.start for i in event.intervals] == list(cleared.period_starts)
        assert {i.interval_period.duration.total_seconds() for i in event.intervals} == {seconds}
        assert [float(i.payloads[0].values[0]) for i in event.intervals] == [
            0.031234567,
            -0.003765433,
        ]
        assert [i.payloads[1].values for i in event.intervals] == [["good"], ["scarcity"]]


def test_messages():
    assert OpenAdr(market()).publish(made_clearing()) == {}
    messages = OpenAdr(market(openadr=TABLE)).publish(made_clearing())
    assert list(messages) == [f"dlmp/m/openadr/b{k}" for k in range(3)]
    assert json.loads(messages["dlmp/m/openadr/b2"])["targets"] == ["b2"]


class Handler(BaseHTTPRequestHandler):
    """A VTN's events and tokens."""

    def answer(self):
        own, url = self.server, urlsplit(self.path)
        body = self.rfile.read(int(self.headers.get("Content-Length") or 0)).decode()
        if own.status:
            return own.status, {}
        if url.path == "/v3/auth/token":
            right = {
                "grant_type": ["client_credentials"],
                "client_id": ["bl"],
                "client_secret": ["s&t"],
            }
            return (200, {"access_token": own.token}) if parse_qs(body) == right else (400, {})
        if self.headers["Authorization"] != f"Bearer {own.token}":
            return 401, {}
        if self.command == "GET":
            skip, limit = (int(parse_qs(url.query)[key][0]) for key in ("skip", "limit"))
            return 200, list(own.events.values())[skip : skip + limit]
        if self.command == "DELETE":
            return 200, own.events.pop(url.path.rpartition("/")[2])
        jsonschema.validate(event := json.loads(body), EVENT)
        key = url.path.rpartition("/")[2] if self.command == "PUT" else f"e{time.monotonic_ns()}"
        if self.command == "PUT" and key not in own.events:
            return 404, {}
        own.events[key] = event | {"id": key}
        return 201, own.events[key]

    def do_GET(self):
        status, answer = self.answer()
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(answer).encode())

    do_POST = do_PUT = do_DELETE = do_GET

    def log_message(self, *_):
        pass


def test_a_vtn_keeps_one_current_event_for_each_bus(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(vtn, "RETRY_SECONDS", (0.01, 0.02))
    (secret := tmp_path / "secret").write_text("s&t\n")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        others = {f"x{k}": {"id": f"x{k}", "eventName": None} for k in range(60)}
        server.events, server.token, server.status = dict(others), "first", 503
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/v3/"
        config = market(
            openadr=TABLE | {"vtn": url, "client_id": "bl", "client_secret_file": secret}
        )

        def holds(price):
            ours = [e for key, e in server.events.copy().items() if key not in others]
            prices = sorted(e["intervals"][0]["payloads"][0]["values"][0] * 1000 for e in ours)
            return prices == pytest.approx([price, price + 1.234567, price + 2])

        (first := OpenAdr(config)).publish(made_clearing(10))
        wait_for(lambda: "status 503" in caplog.text)
        first.publish(made_clearing(20))
        server.status = None
        wait_for(lambda: holds(20))
        server.token = "second"
        server.events.popitem()
        first.publish(made_clearing(30))
        wait_for(lambda: holds(30))
        first.close()
        (restarted := OpenAdr(config)).publish(made_clearing(40))
        wait_for(lambda: holds(40))
        restarted.cancel(map(Node, ("b0", "b1", "b2", "never")))
        wait_for(lambda: server.events == others)
        restarted.close()
        server.shutdown()
    assert "s&t" not in caplog.text


class Discovered(Handler):
    """Its tokens come from elsewhere and need a scope, and it refuses a dot in a target."""

    def answer(self):
        if self.path == "/v3/auth/server":
            return 200, {"tokenURL": self.server.token_url}
        if self.command == "GET":
            return super().answer()
        body = self.rfile.read(int(self.headers["Content-Length"])).decode()
        if self.path == "/identity":
            if parse_qs(body).get("scope") == ["read_all write_events"]:
                return 200, {"access_token": self.server.token}
            return 400, {"error": "invalid_scope", "error_description": body}
        if "." in (target := json.loads(body)["targets"][0]):
            return 400, {"title": "Bad Request", "detail": "no\ndots"}
        self.server.targets.add(target)
        return 201, {"id": target}

    def do_POST(self):
        self.do_GET()


SCOPE = {"scope": "read_all write_events"}


@pytest.mark.parametrize(
    ("keys", "token_url", "logged"),
    [
        (SCOPE | {"plain_targets": True}, "http://127.0.0.1:{}/identity", None),
        (SCOPE, "/identity", "'Bad Request: no dots'. If its target is the cause"),
        ({}, "/identity", "invalid_scope: grant_type=client_credentials&client_id=bl"),
        (SCOPE, "ftp://127.0.0.1:{}/identity", "names no HTTPS address"),
    ],
)
def test_tokens_scopes_targets_and_problems(tmp_path, caplog, keys, token_url, logged):
    (secret := tmp_path / "secret").write_text("s&t\n")
    with HTTPServer(("127.0.0.1", 0), Discovered) as server:
        server.events, server.token, server.status, server.targets = {}, "first", None, set()
        server.token_url = token_url.format(server.server_port)
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        table = TABLE | keys | {"client_id": "bl", "client_secret_file": secret}
        table |= {"vtn": f"http://127.0.0.1:{server.server_port}/v3", "targets": {"b1": "632.1"}}
        (client := OpenAdr(market(openadr=table))).publish(made_clearing())
        wait_for(lambda: logged in caplog.text if logged else "632_1" in server.targets)
        client.close()
        server.shutdown()
    assert "s%26t" not in caplog.text


def test_plain_targets_stay_distinct():
    table = TABLE | {"targets": {"b1": "a.1", "b2": "a_1"}}
    assert price_events(made_clearing(), market(openadr=table))["b1"]["targets"] == ["a.1"]
    with pytest.raises(InputError, match="would both price 'a_1'"):
        OpenAdr(market(openadr=table | {"plain_targets": True}))
