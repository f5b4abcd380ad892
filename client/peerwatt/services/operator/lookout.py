"""What the live page and /health say of readings, closes, balances and names, worked out on request."""

import logging
import threading
import time
from pathlib import Path

from peerwatt.chain.closes import read_closes, stage
from peerwatt.chain.market import Market
from peerwatt.chain.node import Block
from peerwatt.community.folder import SETTINGS_FILE, CommunityFolder, read_folder
from peerwatt.errors import InputError, PeerwattError
from peerwatt.files.watched import file_version
from peerwatt.services.deliveries import due_slots
from peerwatt.services.operator.views import (
    SHOWN_POOLS,
    Caption,
    CloseView,
    Overview,
    PoolView,
    summarise_closes,
    summarise_pool,
)
from peerwatt.services.runtime import Watch
from peerwatt.services.troubles import Trouble, Troubles

log = logging.getLogger(__name__)

_REST_PER_WORK = 4
"""However often it is asked, it works for at most a fifth of the time."""
_MOST_REST_SECONDS = 60
_UNCHECKED = Trouble("unchecked", "Readings and balances could not be checked just now.")


class Lookout:
    """Safe to use from several threads. `state` is the folder in which a meter may leave its report."""

    def __init__(
        self,
        market: Market,
        watch: Watch,
        state: Path | None = None,
        community: CommunityFolder | None = None,
        currency: str | None = None,
    ) -> None:
        self._market, self._watch, self._community, self._currency = market, watch, community, currency
        self._troubles = Troubles(market, state, community)
        self._lock = threading.Lock()
        self._overview = Overview([_UNCHECKED])
        self._next_at = 0.0
        self._pools: dict[int, PoolView] = {}
        self._closes: tuple[object, list[CloseView]] = None, []
        self._caption: tuple[object, Caption] = None, Caption(currency=currency)

    def overview(self) -> Overview:
        """While one request works it out, the others get the one before, so that none of them piles up."""
        if time.monotonic() >= self._next_at and self._lock.acquire(timeout=0 if self._next_at else 1):
            began = time.monotonic()
            try:
                self._overview = self._look(self._watch.look().confirmed)
            except PeerwattError as error:
                log.warning("looking for troubles: %s", error)
                self._overview = self._overview._replace(troubles=[_UNCHECKED])
            finally:
                ended = time.monotonic()
                self._next_at = ended + min(_REST_PER_WORK * (ended - began), _MOST_REST_SECONDS)
                self._lock.release()
        return self._overview

    def caption(self) -> Caption:
        """It follows the community's files. While one of them cannot be read, no names are shown."""
        if self._community is None:
            return self._caption[1]
        folder = self._community
        version = file_version(folder.path / SETTINGS_FILE), file_version(folder.register)
        if version != self._caption[0]:
            names: dict[str, str] = {}
            try:
                folder = read_folder(folder.path)
                names = folder.read_register().names() if folder.show_names else {}
            except InputError as error:
                log.warning("the live page shows no names: %s", error)
            self._caption = version, Caption(folder.name, self._currency or folder.currency, names)
        return self._caption[1]

    def _look(self, block: Block) -> Overview:
        troubles, deliveries = self._troubles.find(block), self._troubles.deliveries
        if self._market.terms.monthly:
            return Overview(troubles, closes=self._latest_closes(block))
        waiting = sum(map(deliveries.is_open, due_slots(self._market.timing, block.time)))
        shown = sorted(deliveries.complete, reverse=True)[:SHOWN_POOLS]
        self._pools = {slot: self._pools.get(slot) or self._pool(slot) for slot in shown}
        return Overview(troubles, list(self._pools.values()), waiting)

    def _latest_closes(self, block: Block) -> list[CloseView]:
        """The logs are read again only when a close has moved on."""
        market, state = self._market, self._market.latest_close()
        standing = stage(market, state, block.time)
        if self._closes[0] != (state, standing):
            self._closes = (state, standing), summarise_closes(market, read_closes(market), standing)[None]
        return self._closes[1]

    def _pool(self, slot: int) -> PoolView:
        market, deliveries = self._market, self._troubles.deliveries
        lines, members = list(deliveries.lines[slot].values()), len(deliveries.posted(slot))
        return summarise_pool(slot * market.timing.slot_seconds, market.band(slot), lines, members)
