"""The demo's treasurer, who closes a monthly market by the steps of `peerwatt close`."""

from peerwatt.actions.closes import Treasurer
from peerwatt.chain.sender import Sender
from peerwatt.closing.accounts import Close
from peerwatt.community.folder import CommunityFolder
from peerwatt.demo.community import DemoCommunity
from peerwatt.demo.crew import Failed
from peerwatt.files.clock import Clock
from peerwatt.files.output import write_csv, write_text
from peerwatt.meters.reader import Hints
from peerwatt.services.meter.downloads import Downloads
from peerwatt.services.meter.store import open_meter_store


def folder_of(community: DemoCommunity) -> CommunityFolder:
    return CommunityFolder(community.folder, "Demo", "EUR", "Europe/Berlin")


def propose_close(community: DemoCommunity, clock: Clock, end_slot: int) -> Close:
    """Proposes every slot before `end_slot` from the utility's files, and lets the reserve advance debts."""
    folder, market = folder_of(community), community.market
    rows = [(name, address, name) for name, address in community.members.items()]
    write_csv(folder.register, ("name", "address", "meter"), rows)
    write_text(folder.market_settings, "# No token is named, so the community has its own.\n")
    with open_meter_store(folder.state / "readings.sqlite") as store:
        downloads = Downloads(
            [folder.readings], Hints(interval_seconds=clock.slot_seconds), store, wait_seconds=0
        )
        treasurer = Treasurer(
            folder, market, downloads, lambda role: Sender(market.node, community.keys[role]), clock
        )
        draft = treasurer.draft("demo", end_slot)
        if draft.problems:
            raise Failed(f"the close has a problem: {draft.problems[0][1].text}")
        treasurer.propose(draft)
        treasurer.advance()
    return draft.close
