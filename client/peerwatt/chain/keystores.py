"""Keys at rest, in the Web3 Secret Storage format (version 3) that geth and wallets read."""

import getpass
import os
import secrets
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from eth_account import Account
from eth_account.signers.local import LocalAccount

from peerwatt.chain.addresses import checksummed
from peerwatt.errors import InputError
from peerwatt.files.output import write_json
from peerwatt.files.settings import read_secret
from peerwatt.files.stored import read_json_object

PASSWORD_VARIABLE = "PEERWATT_PASSWORD"

_SCRYPT_COST, _LIGHT_SCRYPT_COST = 2**18, 2**12
_MAX_SCRYPT_WORK, _MAX_PBKDF2_ROUNDS = 2**23, 10**7
_MAX_PASSWORD_BYTES = 4096
_KEY_BYTES = 32


def create_keystore(path: Path, password: str, light: bool = False) -> LocalAccount:
    """A new key, encrypted in a file that only its owner can read.

    Opening one takes 256 MB for about a second. A `light` one takes 4 MB, so a password is 64 times
    cheaper to guess.
    """
    if not password:
        raise InputError("the password is empty")
    refuse_existing(path)
    account: LocalAccount = Account.create()
    cost = _LIGHT_SCRYPT_COST if light else _SCRYPT_COST
    content = Account.encrypt(account.key, password, kdf="scrypt", iterations=cost)
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.new")
    try:
        write_json(draft, content, private=True)
        os.link(draft, path)  # Unlike a rename, this fails if another process has just taken the name.
    except OSError as error:
        refuse_existing(path)
        raise InputError(f"cannot be written: {error.strerror}", path) from error
    finally:
        with suppress(OSError):
            draft.unlink()
    return account


def change_password(path: Path, old: str, new: str) -> None:
    """Encrypts the same key afresh. A light keystore stays light."""
    key = open_keystore(path, old).key
    is_light = _read(path)["crypto"]["kdfparams"].get("n") == _LIGHT_SCRYPT_COST
    cost = _LIGHT_SCRYPT_COST if is_light else _SCRYPT_COST
    write_json(path, Account.encrypt(key, new, kdf="scrypt", iterations=cost), private=True)


def refuse_existing(path: Path) -> None:
    if os.path.lexists(path):
        raise InputError("already exists, and a keystore is never overwritten", path)


def open_keystore(path: Path, password: str) -> LocalAccount:
    content = _read(path)
    try:
        _check_cost(content["crypto"]["kdfparams"], path)
        # Early releases of geth left out a key's leading zero bytes.
        key = bytes(Account.decrypt(content, password)).rjust(_KEY_BYTES, b"\0")
        account: LocalAccount = Account.from_key(key)
    except InputError:
        raise
    except Exception as error:  # The library raises many kinds for a damaged file.
        wrong = "MAC mismatch" in str(error)
        raise InputError("wrong password" if wrong else "is a damaged keystore", path) from None
    # The file's checksum does not cover the cipher's settings, so only the address shows damage to them.
    if "address" in content and _address(content, path) != account.address:
        raise InputError("is a damaged keystore: its key does not belong to the address that it names", path)
    return account


def keystore_address(path: Path) -> str:
    """The address that the file names, which takes no password."""
    return _address(_read(path), path)


def read_password(file: Path | None, keystore: Path, *, new: bool = False) -> str:
    """The first line of `file`, or else the environment variable, or else what the user types."""
    if file is not None:
        return read_secret(file, "password", _MAX_PASSWORD_BYTES)
    if PASSWORD_VARIABLE in os.environ:
        return os.environ[PASSWORD_VARIABLE]
    if not sys.stdin.isatty():
        raise InputError(f"needs a password: give --password-file, or set {PASSWORD_VARIABLE}", keystore)
    return ask_password(keystore, new=new)


def ask_password(keystore: Path, *, new: bool) -> str:
    password = getpass.getpass(f"{'New password' if new else 'Password'} for {keystore}: ")
    if new and getpass.getpass("The same again: ") != password:
        raise InputError("the two passwords differ")
    return password


def _read(path: Path) -> dict[str, Any]:
    # Some wallets write "Crypto".
    content = {key.lower(): value for key, value in read_json_object(path, "a keystore").items()}
    if content.get("version") != 3 or "crypto" not in content:
        raise InputError("is not a keystore of version 3", path)
    return content


def _address(content: dict[str, Any], path: Path) -> str:
    try:
        return checksummed(content["address"])
    except (KeyError, TypeError, ValueError):
        raise InputError("names no address", path) from None


def _check_cost(settings: dict[str, Any], path: Path) -> None:
    work = int(settings.get("n", 0)) * int(settings.get("r", 0)) * int(settings.get("p", 0))
    if work > _MAX_SCRYPT_WORK or int(settings.get("c", 0)) > _MAX_PBKDF2_ROUNDS:
        raise InputError("asks for far more work to open than a standard keystore does", path)
