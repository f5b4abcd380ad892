"""`peerwatt backup`: a consistent copy of a community's folder."""

from pathlib import Path
from typing import Annotated

import typer

from peerwatt.cli.live_options import report
from peerwatt.cli.options import Json
from peerwatt.cli.output import say
from peerwatt.community.folder import find_folder
from peerwatt.errors import InputError


def backup(
    target: Annotated[Path, typer.Argument(metavar="DIR", help="The folder to make, best on another disk.")],
    json: Json = False,
) -> None:
    """Copy the community's folder, with its keys and its own chain. Its processes can keep running."""
    from peerwatt.actions.backups import back_up
    from peerwatt.chain.connections import local_file
    from peerwatt.chain.deployment import read_deployment
    from peerwatt.devnet.network import halted

    if (folder := find_folder()) is None:
        raise InputError("run this in the folder that `peerwatt init` or `join` made")
    chain = local_file(read_deployment(folder.deployment).rpc) if folder.deployment.exists() else None
    if chain and not chain.is_file():
        raise InputError("is missing, so no backup was made: keep the earlier ones", chain)
    files = back_up(folder, target, halted(folder.devnet, lambda text: say(text, stderr=True)))
    has_chain = chain.is_relative_to(folder.path.resolve()) if chain else folder.devnet.exists()
    report(
        json,
        {"backup": str(target.resolve()), "files": files, "holds_chain": has_chain},
        f"Copied {files:,} files to {target}, {'with' if has_chain else 'without'} the chain.",
        "The copy holds keys and personal data. To restore it, copy it back in place of the whole folder.",
    )
