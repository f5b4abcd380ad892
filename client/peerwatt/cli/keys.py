"""`peerwatt keys`: encrypted keystores."""

from pathlib import Path
from typing import Annotated

from peerwatt.cli.commands import App, argument, switch
from peerwatt.cli.live_options import PasswordFile
from peerwatt.cli.options import Json
from peerwatt.cli.output import notify, report

app = App("keys", "Make an encrypted key, or show a key's address.")

Light = Annotated[
    bool, switch("--light", "A new key opens in 4 MB, not 256 MB, but needs a long random password.")
]
_File = Annotated[Path, argument("FILE", "The keystore.")]


@app.command()
def new(
    file: _File,
    password_file: PasswordFile = None,
    light: Light = False,
    json: Json = False,
) -> None:
    """Make a key in the standard keystore format, and print its address."""
    from peerwatt.chain.keystores import create_keystore, read_password, refuse_existing

    refuse_existing(file)
    made = create_keystore(file, read_password(password_file, file, new=True), light).address
    report(json, {"address": made}, made)
    notify(f"Back up {file} and its password: nobody can recover a lost key, or its funds.")


@app.command()
def address(file: _File, json: Json = False) -> None:
    """Print a keystore's address. This needs no password."""
    from peerwatt.chain.keystores import keystore_address

    named = keystore_address(file)
    report(json, {"address": named}, named)
