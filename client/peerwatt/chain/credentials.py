"""The nodes file: the bearer token and the private certificate authority of each node that has one.

A deployment file is passed around and may name anyone's node. So these settings are kept apart from it, and
each applies only to the address that it is written under.
"""

import os
import re
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

from platformdirs import user_config_path

from peerwatt.errors import InputError, file_must_be
from peerwatt.files.settings import read_secret, read_toml

VARIABLE = "PEERWATT_NODES"

_KEYS = ("token", "token_file", "ca_file")
_DEFAULT_PORTS = {"http": 80, "https": 443}


@dataclass(frozen=True)
class Credentials:
    token: str | None = field(default=None, repr=False)
    token_file: Path | None = None
    ca_file: Path | None = None

    def bearer(self) -> str | None:
        """The token as it is now. Its file is read each time, so that an expired token can be replaced."""
        if self.token_file is None:
            return self.token
        return _checked_token(read_secret(self.token_file, "token"), self.token_file)


class _Location(NamedTuple):
    scheme: str
    host: str
    port: int
    path: tuple[str, ...]

    def covers(self, other: "_Location") -> bool:
        return self[:3] == other[:3] and other.path[: len(self.path)] == self.path and ".." not in other.path


def nodes_file() -> Path:
    return Path(os.environ.get(VARIABLE) or user_config_path("peerwatt", appauthor=False) / "nodes.toml")


def credentials_for(url: str) -> Credentials:
    """Those of the entry with this scheme, host and port, and with the longest path that `url` is under."""
    wanted, path = _location(url), nodes_file()
    if not os.environ.get(VARIABLE) and not os.path.exists(path):  # noqa: PTH110 (`Path.exists` can raise)
        return Credentials()
    entries: dict[_Location, dict[str, str]] = {}
    for number, (address, entry) in enumerate(read_toml(path).items(), 1):
        try:
            location = _location(address)
        except InputError:
            raise InputError(f'entry {number} must have a heading like ["https://host:port"]', path) from None
        if location in entries:
            raise InputError(f"has two entries for {public_part(address)}", path)
        entries[location] = _checked_entry(entry, public_part(address), path)
    covering = [location for location in entries if location.covers(wanted)]
    return _credentials(entries[max(covering)], path) if covering else Credentials()


def public_part(url: str) -> str:
    """The address without its password, path or query, any of which may be secret."""
    _location(url)
    parts = urlsplit(url)
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}"


def _location(url: str) -> _Location:
    try:
        parts = urlsplit(url)
        # The HTTP library ends the host at a backslash and `urlsplit` does not, so they would see two hosts.
        if parts.scheme in _DEFAULT_PORTS and parts.hostname and parts.port != 0 and "\\" not in parts.netloc:
            path = tuple(filter(None, unquote(parts.path).split("/")))
            return _Location(parts.scheme, parts.hostname, parts.port or _DEFAULT_PORTS[parts.scheme], path)
    except ValueError:
        pass
    raise InputError("an RPC address must look like http://host:port")


def _checked_entry(entry: object, name: str, path: Path) -> dict[str, str]:
    if not isinstance(entry, dict) or not all(key in _KEYS and isinstance(entry[key], str) for key in entry):
        raise InputError(f"the entry for {name} takes only {', '.join(_KEYS)}, each as quoted text", path)
    if "token" in entry and "token_file" in entry:
        raise InputError(f"the entry for {name} has both token and token_file", path)
    return entry


def _credentials(entry: dict[str, str], path: Path) -> Credentials:
    files = {key: path.absolute().parent / Path(entry[key]).expanduser() for key in entry if key != "token"}
    credentials = Credentials(_checked_token(entry["token"], path) if "token" in entry else None, **files)
    credentials.bearer()
    if credentials.ca_file:
        tls_context(credentials.ca_file)
    return credentials


def tls_context(ca_file: Path | None) -> ssl.SSLContext:
    """Trusts the certificate authority in this file, or with None the system's."""
    with file_must_be("read", ca_file):
        try:
            return ssl.create_default_context(cafile=ca_file)
        except ssl.SSLError:
            raise InputError("holds no certificate in PEM form", ca_file) from None


def _checked_token(text: str, path: Path) -> str:
    found = re.fullmatch(r"(?i:bearer +)?([!-~]+)", text.strip())
    if found is None:
        raise InputError("a token is one word of ASCII letters, digits and signs", path)
    return found[1]
