"""The way to a node: a file, or one HTTP connection a process, with errors that name their cause."""

import os
import socket
import ssl
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit
from weakref import WeakValueDictionary, finalize

from peerwatt.chain.credentials import Credentials, credentials_for, nodes_file, public_part
from peerwatt.chain.endpoints import Transport
from peerwatt.errors import InputError
from peerwatt.files.nested_text import nesting_guard, parse_json

if TYPE_CHECKING:
    from requests import PreparedRequest, Response

LOCAL = "local:"
"""What the URL of a local chain begins with. The rest is the path of its file."""

_LOOPBACK = ("127.0.0.1", "localhost", "::1")
_UNTRUSTED = (2, 18, 19, 20, 21)
"""OpenSSL's codes for a certificate that no known authority has signed."""


class _Connection:
    """Threads take turns on it, because a node allows few connections: Besu 80, for all its clients."""

    def __init__(self) -> None:
        from requests import Session

        self.session = Session()
        self.turn = threading.Lock()
        finalize(self, self.session.close)


_connections: WeakValueDictionary[tuple[int, str], _Connection] = WeakValueDictionary()
"""By process id and URL, so that a forked child does not write to its parent's socket."""
_opening = threading.Lock()


def local_file(urls: Sequence[str]) -> Path | None:
    """The file of the local chain that the URLs name, if they do."""
    if not any(url.startswith(LOCAL) for url in urls):
        return None
    if urls[1:]:
        raise InputError("a local chain is one file, and cannot be listed with other nodes")
    return Path(urls[0].removeprefix(LOCAL))


def located(urls: Sequence[str], folder: Path) -> tuple[str, ...]:
    """The URLs as a file in `folder` means them: a local chain's path is relative to that folder."""
    file = local_file(urls)
    return (f"{LOCAL}{folder.resolve() / file}",) if file else tuple(urls)


def portable(urls: Sequence[str], folder: Path) -> tuple[str, ...]:
    """The URLs as a file in `folder` should hold them, so that a local chain inside moves with the folder."""
    if (file := local_file(urls)) is None:
        return tuple(urls)
    file, folder = file.parent.resolve() / file.name, folder.resolve()
    return (f"{LOCAL}{(file.relative_to(folder) if file.is_relative_to(folder) else file).as_posix()}",)


def over_http(urls: Sequence[str], timeout: float) -> dict[str, Transport]:
    """A transport for each URL, under a name that shows no password or API key."""
    if not urls:
        raise InputError("no RPC address was given")
    names = [public_part(url) + (f" (address {n})" if urls[1:] else "") for n, url in enumerate(urls, 1)]
    return {name: _transport(url, timeout) for name, url in zip(names, urls, strict=True)}


def _transport(url: str, timeout: float) -> Transport:
    from web3 import HTTPProvider
    from web3.types import RPCEndpoint

    credentials = credentials_for(url)
    with _opening:
        connection = _connections.setdefault((os.getpid(), url), _Connection())
    provider = HTTPProvider(
        url, _options(url, timeout, credentials), connection.session, exception_retry_configuration=None
    )

    def transport(method: str, parameters: Sequence[Any]) -> Mapping[str, Any]:
        if not connection.turn.acquire(timeout=timeout):
            raise OSError(f"no answer within {timeout:g} s")
        try:
            with nesting_guard():
                response = provider.make_request(RPCEndpoint(method), list(parameters))
        except InputError as error:
            raise OSError(str(error)) from None  # The token's file has gone bad. Another node may do.
        except OSError as error:
            # The library's own message would show the whole URL.
            answer = getattr(error, "response", None)
            if answer is None:
                raise OSError(_connection_fault(error, timeout)) from None
            return _error_in(answer, credentials)
        except ValueError:
            raise OSError("its answer is not JSON") from None
        finally:
            connection.turn.release()
        return response

    return transport


def _options(url: str, timeout: float, credentials: Credentials) -> dict[str, Any]:
    def authorize(request: "PreparedRequest") -> "PreparedRequest":
        request.headers["Authorization"] = f"Bearer {credentials.bearer()}"
        return request

    def refuse_redirect(response: "Response", **_: object) -> None:
        if response.is_redirect:
            response.close()
            raise _Redirected

    options: dict[str, Any] = {"timeout": timeout}
    if urlsplit(url).hostname in _LOOPBACK:
        # A proxy named in the environment cannot reach this machine's loopback.
        options["proxies"] = {"http": "", "https": "", "all": ""}
    if credentials.ca_file:
        options["verify"] = str(credentials.ca_file)
    if credentials.token or credentials.token_file:
        options |= {"auth": authorize, "hooks": {"response": refuse_redirect}}
    return options


class _Redirected(OSError):
    """A request with a token was sent on to another address."""


def _error_in(answer: "Response", credentials: Credentials) -> Mapping[str, Any]:
    """The JSON-RPC error that came with a failing HTTP status, as from older Besu. Else raises `OSError`."""
    status, body = answer.status_code, answer.content
    if status not in (401, 403, 429):
        with suppress(ValueError):
            content = parse_json(body)
            if isinstance(content, dict) and "jsonrpc" in content and content.get("error"):
                return content
    # The body is never quoted, since a gateway may repeat the URL or the token in it.
    if status == 403 and b"host not authorized" in body.lower():
        cause = "it does not accept this host name. Its operator must add that to Besu's --host-allowlist"
    elif status == 403 and b"invalid host" in body.lower():
        cause = "it does not accept this host name. Its operator must add that to geth's --http.vhosts"
    elif status in (401, 403) and (credentials.token or credentials.token_file):
        cause = "it refused the token, which may have expired or may not allow this method"
    elif status in (401, 403):
        cause = f"it refused access. If it takes a bearer token, give one for this address in {nodes_file()}"
    else:
        cause = "it is limiting the rate of requests" if status == 429 else ""
    raise OSError(f"HTTP status {status}: {cause}".removesuffix(": "))


def _connection_fault(error: OSError, timeout: float) -> str:
    from requests.exceptions import ProxyError, Timeout

    if isinstance(error, _Redirected):
        return "it redirects to another address, and a token is never sent on. Name that address instead"
    if isinstance(error, ProxyError):
        return "no answer from the HTTP proxy that the environment names"
    for cause in _causes(error):
        match cause:
            case ssl.SSLCertVerificationError(verify_code=code, verify_message=words):
                advice = f". If a private authority signed it, give that as ca_file in {nodes_file()}"
                return f"its TLS certificate is not trusted ({words}){advice if code in _UNTRUSTED else ''}"
            case ssl.SSLError(reason=reason):
                return f"TLS failed ({reason}). Check that this port serves https"
            case socket.gaierror():
                return "no answer: its host name is not known"
            case ConnectionRefusedError():
                return "no answer: the connection was refused"
            case ConnectionError():
                return "no answer: it closed the connection, as a node does that has too many"
            case TimeoutError() | Timeout():
                return f"no answer within {timeout:g} s"
            case OSError(errno=int(number)):
                return f"no answer: {os.strerror(number).lower()}"
    return "no answer"


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    """The error and those that it wraps, outermost first."""
    while error is not None:
        yield error
        wrapped = (each for each in error.args if isinstance(each, BaseException))
        error = error.__cause__ or next(wrapped, None) or error.__context__
