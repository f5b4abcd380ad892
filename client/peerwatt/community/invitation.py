"""The invitation: all that a household needs to know of a community in order to join it."""

from pathlib import Path

from peerwatt.chain.deployment import Deployment
from peerwatt.files.stored import Document, read_stored, write_stored


class Invitation(Document):
    """`relays` are the operators that pay the gas of members' orders."""

    name: str
    currency: str
    timezone: str
    deployment: Deployment
    relays: tuple[str, ...] = ()


def read_invitation(path: Path) -> Invitation:
    return read_stored(path, "invitation", Invitation)


def write_invitation(path: Path, invitation: Invitation) -> None:
    write_stored(path, "invitation", invitation)
