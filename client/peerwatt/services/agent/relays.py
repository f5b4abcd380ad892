"""Handing a commitment or an opening to a relay, which is trusted with nothing, not even to answer."""

import ssl
import threading
from collections.abc import Callable
from typing import NamedTuple

import httpx

from peerwatt.errors import InputError
from peerwatt.files.nested_text import parse_json
from peerwatt.services.messages import (
    COMMITMENTS_PATH,
    OPENINGS_PATH,
    TOTALS_PATH,
    CommitmentMessage,
    OpeningMessage,
    TotalsRequest,
)

Message = CommitmentMessage | OpeningMessage

_PATHS = {CommitmentMessage: COMMITMENTS_PATH, OpeningMessage: OPENINGS_PATH, TotalsRequest: TOTALS_PATH}
_MAX_ANSWER_BYTES = 4096
_MAX_TOTALS_BYTES = 8_000_000
_TOO_EARLY = 425


class Answer(NamedTuple):
    """`early` means that the relay's node has not yet seen the window open."""

    stored: bool
    early: bool = False
    detail: str = ""
    body: bytes = b""
    """To a request for totals, `stored` says that the relay claims to have sent them here."""


Relay = Callable[[Message], Answer]


class HttpRelay:
    """A relay at `url`. A call returns within `seconds`, however slowly the answer comes."""

    def __init__(self, url: str, seconds: float) -> None:
        try:
            address = httpx.URL(url)
        except httpx.InvalidURL:
            address = httpx.URL()
        if address.scheme not in ("http", "https") or not address.host:
            raise InputError("a relay's address must look like http://host:port")
        self.name = f"the relay at {address.netloc.decode()}"
        self._seconds = seconds
        # A connection is not kept: the next message is minutes away, and the relay would have closed it.
        headers = {"Connection": "close", "Accept-Encoding": "identity"}
        # Plain HTTP gets a context that trusts nobody, which spares loading every root certificate.
        verify = address.scheme == "https" or ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        # A proxy named in the environment cannot reach this machine's loopback.
        remote = address.host not in ("127.0.0.1", "localhost", "::1")
        self._client = httpx.Client(
            base_url=address, timeout=seconds, headers=headers, verify=verify, trust_env=remote
        )
        self._request: threading.Thread | None = None
        self._silence = Answer(False, detail=f"{self.name} did not answer in {seconds:g} s")

    def __call__(self, message: Message | TotalsRequest) -> Answer:
        answers = [self._silence]
        if not (self._request and self._request.is_alive()):
            self._request = threading.Thread(target=lambda: answers.append(self._post(message)), daemon=True)
            self._request.start()
            self._request.join(self._seconds)
        return answers[-1]

    def _post(self, message: Message | TotalsRequest) -> Answer:
        path, body = _PATHS[type(message)], b""
        most_bytes = _MAX_TOTALS_BYTES if path == TOTALS_PATH else _MAX_ANSWER_BYTES
        try:
            with self._client.stream("POST", path, json=message.model_dump(mode="json")) as response:
                for chunk in response.iter_raw():
                    if len(body := body + chunk) > most_bytes:
                        break
        except httpx.TimeoutException:
            return self._silence
        except httpx.HTTPError:
            return Answer(False, detail=f"{self.name} cannot be reached")
        if response.is_success:
            return Answer(True, body=body)
        detail = f"{self.name} answered {response.status_code}{_detail(body[:_MAX_ANSWER_BYTES])}"
        return Answer(False, response.status_code == _TOO_EARLY, detail)


def _detail(body: bytes) -> str:
    try:
        return f": {str(parse_json(body)['detail'])[:200]}"
    except (ValueError, KeyError, TypeError):
        return ""
