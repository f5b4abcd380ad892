"""Finding a geth that can seal Clique blocks, or building one."""

import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from platformdirs import user_cache_path

from peerwatt.errors import InputError, file_must_be
from peerwatt.files.output import exclusively

VERSION = "1.13.15"
"""The last release that seals Clique blocks."""
VARIABLE = "PEERWATT_GETH"

_PACKAGE = f"github.com/ethereum/go-ethereum/cmd/geth@v{VERSION}"
_BUILD_SECONDS = 1800


class Geth(NamedTuple):
    path: Path
    version: str


class NoGeth(InputError):
    """There is no suitable geth, and no Go to build one with."""


def find_geth(named: Path | None = None, notify: Callable[[str], None] = lambda _: None) -> Geth:
    """The one named here or in the environment, else the cached one, else that on PATH, else a new build."""
    if named is None and os.environ.get(VARIABLE):
        named = Path(os.environ[VARIABLE])
    if named is not None:
        return _checked(named)
    cached, passed_over = user_cache_path("peerwatt") / f"geth-{VERSION}" / "geth", ""
    for candidate in filter(None, (shutil.which(cached), shutil.which("geth"))):
        try:
            return _checked(Path(candidate))
        except InputError as error:
            passed_over += f" ({error})"
    go = shutil.which("go")
    if go is None:
        raise NoGeth(
            f"the devnet needs geth 1.13, and none was found{passed_over}. "
            f"Name one with --geth or {VARIABLE}, or put Go 1.21 or later on PATH, and Peerwatt will build it"
        )
    with exclusively(cached, wait_seconds=_BUILD_SECONDS):
        if not cached.exists():
            notify(
                f"Building geth {VERSION} into {cached.parent}. This happens once, and takes a few minutes."
            )
            _build(go, cached)
    return _checked(cached)


def _checked(path: Path) -> Geth:
    found = re.search(r"^Version: (\d+\.\d+\.\S+)", _output(path.absolute(), "version"), re.MULTILINE)
    if found is None:
        raise InputError("is not geth", path)
    if not found[1].startswith("1.13."):
        raise InputError(
            f"is geth {found[1]}, and the devnet needs 1.13, the last to seal Clique blocks", path
        )
    return Geth(path.absolute(), found[1])


def _output(program: Path, argument: str) -> str:
    command = [str(program), argument]
    try:
        with file_must_be("run", program):
            ran = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=60)
    except subprocess.TimeoutExpired:
        raise InputError("did not tell its version within a minute", program) from None
    return ran.stdout.decode(errors="replace")


def _build(go: str, target: Path) -> None:
    # Go 1.23 began to refuse a link that one of geth's dependencies makes, and added the flag that allows it.
    release = re.search(r"go1\.(\d+)", _output(Path(go), "version"))
    flags = [] if release and int(release[1]) < 23 else ["-ldflags=-checklinkname=0"]
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        environment = os.environ | {"GOBIN": str(Path(folder).absolute())}
        command = [go, "install", *flags, _PACKAGE]
        built = subprocess.run(command, env=environment, cwd=folder, capture_output=True, text=True)
        if built.returncode:
            cause = "\n".join(built.stderr.splitlines()[-5:])
            raise InputError(
                f"`go install {_PACKAGE}` failed. Name a geth 1.13 with --geth instead.\n{cause}"
            )
        Path(folder, "geth").replace(target)
