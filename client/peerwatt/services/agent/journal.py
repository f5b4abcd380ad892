"""What a member must not forget in a crash: above all its sealed order, whose salt exists nowhere else."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from peerwatt.chain.seals import Domain
from peerwatt.errors import InputError
from peerwatt.files.output import exclusively
from peerwatt.files.stored import Document, read_stored, write_stored
from peerwatt.market.orders import Opening
from peerwatt.services.messages import OpeningMessage
from peerwatt.services.runtime import state_path

_KIND = "orders"


class BatteryState(Document):
    """A battery between two slots."""

    charge_wh: int
    plugged: bool


class Contents(Document):
    """The file. One order is enough, since an auction is over before the next one opens."""

    chain_id: int
    market: str
    member: str
    order: OpeningMessage | None = None
    open_slots: tuple[int, ...] = ()
    """Slots in which an order may have left collateral locked."""
    charged_slot: int | None = None
    batteries: Mapping[str, BatteryState] = {}
    """The batteries as they were when `charged_slot` began."""


class OrderJournal:
    """Every change is on disk, readable by its owner alone, before the call returns."""

    def __init__(self, path: Path, contents: Contents) -> None:
        self.path, self.contents = path, contents

    def record(self, auction: int, opening: Opening, open_slot: int | None) -> None:
        """Keeps a new order. Refuses a second one for an auction: only one of the two could be opened."""
        order, slots = self.contents.order, self.contents.open_slots
        if order and auction <= order.auction:
            raise InputError(f"already holds an order for auction {order.auction}", self.path)
        if open_slot is not None and open_slot not in slots:
            slots += (open_slot,)
        self._change(order=OpeningMessage.of(auction, opening), open_slots=slots)

    def close_slot(self, slot: int) -> None:
        self._change(open_slots=tuple(other for other in self.contents.open_slots if other != slot))

    def keep_charges(self, slot: int, batteries: Mapping[str, BatteryState]) -> None:
        self._change(charged_slot=slot, batteries=batteries)

    def _change(self, **changes: Any) -> None:
        contents = self.contents.model_copy(update=changes)
        write_stored(self.path, _KIND, contents, private=True)
        self.contents = contents


@contextmanager
def open_journal(folder: Path, domain: Domain, member: str) -> Iterator[OrderJournal]:
    """The member's journal for this market, which no other process can open meanwhile."""
    path = state_path(folder, _KIND, domain, member, ".json")
    identity = {"chain_id": domain.chain_id, "market": domain.market, "member": member}
    with exclusively(path):
        contents = read_stored(path, _KIND, Contents) if path.exists() else Contents.model_validate(identity)
        if contents.model_dump(include=set(identity)) != identity:
            raise InputError("is the journal of another member or market", path)
        yield OrderJournal(path, contents)
