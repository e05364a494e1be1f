"""An OpenADR 3 client that keeps each node's price event up to date on a VTN, from a thread."""

import http.client
import json
import logging
import ssl
import threading
from contextlib import closing, suppress
from typing import Any
from urllib.parse import quote, quote_plus, urlencode, urljoin, urlsplit

from dlmp.common.errors import InputError
from dlmp.common.retry import Retry
from dlmp.common.text_files import read_blocks
from dlmp.config.field import OpenAdrTable, may_carry_secrets, plain_target
from dlmp.daemon.openadr.events import Event

log = logging.getLogger(__name__)

RETRY_SECONDS = (1.0, 30.0)
_TIMEOUT_SECONDS = 10.0
_STOP_SECONDS = 3.0
_PAGE = 50
_MOST_PAGES = 2000
_MOST_BYTES = 1 << 26
_PROBLEM_BYTES = 1 << 14
_PROBLEM_LETTERS = 300
# Those of OpenADR's `problem`, and of an OAuth 2 error.
_PROBLEM_KEYS = ("title", "detail", "error", "error_description")


class _Refused(Exception):
    def __init__(self, request: str, status: int, problem: str) -> None:
        why = f": {problem!r}" if problem else ""
        super().__init__(f"{request} was answered with status {status}{why}")
        self.status = status


class Vtn:
    """An event that could not be sent is tried again, until a later one takes its place."""

    def __init__(self, table: OpenAdrTable) -> None:
        self._table, self._url = table, (table.vtn or "").rstrip("/")
        self._secret = _secret(table)
        self._tls = ssl.create_default_context()
        self._token: str | None = None
        self._ids: dict[str, str] | None = None
        self._unsent: dict[str, Event] = {}
        self._changed = threading.Condition()
        self._closing = False
        self._thread = threading.Thread(target=self._run, name="dlmp-openadr", daemon=True)

    def offer(self, events: list[Event]) -> None:
        with self._changed:
            self._unsent.update({event["eventName"]: event for event in events})
            self._changed.notify()
        if self._thread.ident is None:
            self._thread.start()

    def cancel(self, names: list[str]) -> None:
        """Delete events. Their advisory intervals would otherwise stand to the horizon's end."""
        if names:
            self.offer([{"eventName": name} for name in names])

    def close(self) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify()
        if self._thread.is_alive():
            self._thread.join(_STOP_SECONDS)

    def _run(self) -> None:
        retry = Retry(log, f"The VTN at {self._url} lacks the latest prices", RETRY_SECONDS)
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._unsent or self._closing)
                names, last = list(self._unsent), self._closing
            if fault := self._send_all(names):
                delay = retry.failed(fault)
                with self._changed:
                    self._changed.wait(0 if self._closing else delay)
            elif retry.fault:
                log.info("The VTN at %s is up to date again", self._url)
                retry.reset()
            if last:
                return

    def _send_all(self, names: list[str]) -> str:
        """Returns the last fault, if any. One node's refusal does not hold up the rest."""
        fault = ""
        for name in names:
            # A round of thousands of nodes may outlast a period, so each goes as it is now.
            with self._changed:
                event = self._unsent[name]
            try:
                self._send(name, event)
            except _Refused as error:
                fault = str(error)
                if error.status in (400, 422) and self._ids is not None and _odd_target(event):
                    fault += ". If its target is the cause, set [openadr] plain_targets = true"
                if error.status not in (400, 409, 422) or self._ids is None:
                    self._ids = None
                    break
            except (
                OSError,
                http.client.HTTPException,
                ValueError,
                LookupError,
                TypeError,
            ) as error:
                # The event may have been made though the answer was lost, so look again.
                self._ids = None
                return f"{type(error).__name__}: {error}"
            else:
                with self._changed:
                    if self._unsent.get(name) is event:
                        del self._unsent[name]
        return fault

    def _send(self, name: str, event: Event) -> None:
        if self._ids is None:
            self._ids = self._existing()
        cancelled = "intervals" not in event
        if name in self._ids:
            path = f"/events/{quote(self._ids[name], safe='')}"
            try:
                if not cancelled:
                    self._call("PUT", path, event)
                    return
                self._call("DELETE", path)
            except _Refused as error:
                # A VTN may remove an event that has ended.
                if error.status != 404:
                    raise
        if cancelled:
            self._ids.pop(name, None)
        else:
            self._ids[name] = str(self._call("POST", "/events", event)["id"])

    def _existing(self) -> dict[str, str]:
        """The program's events by name, so that a restart makes no second event for a node."""
        ids: dict[str, str] = {}
        for page in range(_MOST_PAGES):
            query = {"programID": self._table.program_id, "skip": page * _PAGE, "limit": _PAGE}
            events = self._call("GET", f"/events?{urlencode(query)}")
            ids |= {
                event["eventName"]: str(event["id"]) for event in events if "eventName" in event
            }
            if len(events) < _PAGE:
                break
        return ids

    def _call(self, method: str, path: str, event: Event | None = None) -> Any:
        def call() -> Any:
            headers = {"Content-Type": "application/json"}
            if self._secret:
                self._token = self._token or self._new_token()
                headers["Authorization"] = f"Bearer {self._token}"
            return self._request(method, self._url + path, event and json.dumps(event), headers)

        try:
            return call()
        except _Refused as error:
            if error.status not in (401, 403) or self._token is None:
                raise
        self._token = None
        return call()

    def _new_token(self) -> str:
        table = self._table
        form = {
            "grant_type": "client_credentials",
            "client_id": table.client_id,
            "client_secret": self._secret,
        } | ({"scope": table.scope} if table.scope else {})
        headers = {"Content-Type": "application/x-www-form-urlencoded"}
        url = table.token_url or self._token_url()
        token = str(self._request("POST", url, urlencode(form), headers)["access_token"])
        if not token.isascii() or not token.isprintable():
            raise ValueError("the token is not plain text")
        return token

    def _token_url(self) -> str:
        """OpenADR 3.1 names it at `/auth/server`. An older VTN has only `/auth/token`."""
        asked, usual = f"{self._url}/auth/server", f"{self._url}/auth/token"
        try:
            answer = self._request("GET", asked, None, {})
        except _Refused as error:
            if error.status >= 500 and error.status != 501:
                raise
            return usual
        except json.JSONDecodeError:
            return usual
        if not isinstance(answer, dict) or not answer.get("tokenURL"):
            return usual
        url = urljoin(asked, str(answer["tokenURL"]))
        if not may_carry_secrets(url) or urlsplit(url).scheme not in (
            "https",
            urlsplit(asked).scheme,
        ):
            raise ValueError("/auth/server names no HTTPS address: give [openadr] token_url")
        return url

    def _problem(self, body: bytes) -> str:
        """What a refusal says of its cause, without any secret that it repeats."""
        text = body.decode(errors="replace")
        with suppress(ValueError, RecursionError):
            if isinstance(problem := json.loads(text), dict):
                said = [str(problem[key]) for key in _PROBLEM_KEYS if problem.get(key)]
                text = ": ".join(said) if said or not problem else text
        for secret in filter(None, (self._secret, self._token)):
            for form in (secret, quote_plus(secret), json.dumps(secret)[1:-1]):
                text = text.replace(form, "***")
        return " ".join(text.split())[:_PROBLEM_LETTERS]

    def _request(self, method: str, url: str, body: Any, headers: dict[str, str]) -> Any:
        """Redirects are not followed, since they would carry the token elsewhere."""
        parts = urlsplit(url)
        connection = (
            http.client.HTTPSConnection(parts.netloc, timeout=_TIMEOUT_SECONDS, context=self._tls)
            if parts.scheme == "https"
            else http.client.HTTPConnection(parts.netloc, timeout=_TIMEOUT_SECONDS)
        )
        with closing(connection):
            target = parts.path + (f"?{parts.query}" if parts.query else "")
            connection.request(method, target, body, headers)
            answer = connection.getresponse()
            if not 200 <= answer.status < 300:
                problem = ""
                with suppress(OSError, http.client.HTTPException):
                    problem = self._problem(answer.read(_PROBLEM_BYTES))
                raise _Refused(f"{method} {parts.path}", answer.status, problem)
            return json.loads(answer.read(_MOST_BYTES) or b"null")


def _odd_target(event: Event) -> bool:
    (target,) = event.get("targets", [""])
    name: str = target if isinstance(target, str) else target["values"][0]
    return name != plain_target(name)


def _secret(table: OpenAdrTable) -> str | None:
    if table.client_secret_file is None:
        return None
    try:
        secret = "".join(block for _, block in read_blocks(table.client_secret_file)).strip()
    except InputError:
        # Its message may quote a byte of the file.
        secret = ""
    if not secret or "\n" in secret:
        raise InputError(
            f"[openadr] client_secret_file: {table.client_secret_file} must be readable, and hold "
            "the secret alone on one line"
        )
    return secret
