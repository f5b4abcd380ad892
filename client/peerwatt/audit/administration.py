"""Replaying the admin's actions: members, roles, bands, the pause and the admin itself."""

from bisect import bisect_left, bisect_right
from operator import itemgetter

from peerwatt.audit.findings import Topic
from peerwatt.audit.state import Due, State
from peerwatt.chain.addresses import ZERO_ADDRESS
from peerwatt.chain.events import Event
from peerwatt.chain.structs import Role
from peerwatt.errors import Refused
from peerwatt.market.orders import Band, Limits
from peerwatt.market.units import format_price

_FOREVER = 2**40


class Administration:
    """`deployment` is the transaction that created the market, which alone may set anything from slot 0."""

    def __init__(self, state: State, deployment: str) -> None:
        self.admin = ZERO_ADDRESS
        self.paused = False
        self._state, self._deployment = state, deployment
        self._bands: list[tuple[int, Band]] = []
        self._tenures: dict[tuple[Role, str], range] = {}

    def band(self, slot: int) -> Band:
        place = bisect_right(self._bands, slot, key=itemgetter(0))
        if not place:
            raise Refused("MissingEvent", "no BandSet gives the slot a band")
        return self._bands[place - 1][1]

    def require_role(self, role: Role, account: str, slot: int) -> None:
        if slot not in self._tenures.get((role, account), ()):
            raise Refused("NotAppointed", f"{account} is not a {role.name.lower()} for this slot")

    def admitted(self, event: Event) -> None:
        ledger, arguments = self._state.ledger, event.arguments
        member, limits = arguments["member"], Limits(arguments["buyLimitWh"], arguments["sellLimitWh"])
        if member in self._state.service_accounts:
            raise Refused("ServiceAccount", f"{member} is admitted, but is one of the market's own accounts")
        if arguments["seat"] != (seat := ledger.seats.get(member, len(ledger.seats) + 1)):
            raise Refused("WrongSeat", f"{member} is given seat {arguments['seat']}, and not {seat}")
        action = f"changed the limits of {member}" if member in ledger.members else f"admitted {member}"
        if limits != Limits() or member in ledger.members:
            action += f": orders may buy {limits.buy_wh:,} Wh and sell {limits.sell_wh:,} Wh"
        if member not in ledger.members:
            self._expect_tenure(member)
        ledger.admit(member, limits)
        self._note(event, action)

    def removed(self, event: Event) -> None:
        if (member := event.arguments["member"]) not in self._state.ledger.members:
            raise Refused("NotMember", f"{member} is removed, but is not a member")
        self._state.ledger.remove(member)
        self._expect_tenure(member)
        self._note(event, f"removed {member}")

    def appointed(self, event: Event) -> None:
        role, account = event.arguments["role"], event.arguments["account"]
        if (role, account) in self._tenures:
            raise Refused("AlreadyAppointed", f"{account} is appointed {role.name.lower()} twice")
        self._tenures[role, account] = range(event.arguments["fromSlot"], _FOREVER)
        self._note(event, f"appointed {account} as {role.name.lower()} {self._takes_effect(event)}")

    def dismissed(self, event: Event) -> None:
        role, account = event.arguments["role"], event.arguments["account"]
        tenure = self._tenures.get((role, account), range(0))
        if tenure.stop != _FOREVER:
            raise Refused("NotAppointed", f"{account} is dismissed, but is not a {role.name.lower()}")
        self._tenures[role, account] = range(tenure.start, event.arguments["fromSlot"])
        self._note(event, f"dismissed {account} as {role.name.lower()} {self._takes_effect(event)}")

    def band_set(self, event: Event) -> None:
        slot, band = event.arguments["fromSlot"], event.arguments["band"]
        if band.export_price > band.import_price and not self._state.terms.shared:
            raise Refused("InvertedBand", "a band's export price is above its import price")
        prices = f"{format_price(band.export_price)} to {format_price(band.import_price)}"
        self._note(event, f"set the band at {prices} {self._takes_effect(event)}")
        self._bands[bisect_left(self._bands, slot, key=itemgetter(0)) :] = [(slot, band)]

    def paused_set(self, event: Event) -> None:
        self.paused = event.arguments["paused"]
        self._note(event, "paused new orders" if self.paused else "resumed new orders")

    def ownership_offered(self, event: Event) -> None:
        self._require_admin(event)
        heir = event.arguments["newOwner"]
        self._note(
            event, "withdrew the offer of its role" if heir == ZERO_ADDRESS else f"offered its role to {heir}"
        )

    def ownership_transferred(self, event: Event) -> None:
        self._require_admin(event)
        self.admin = event.arguments["newOwner"]
        self._note(
            event, "gave up its role for good" if self.admin == ZERO_ADDRESS else f"is now {self.admin}"
        )

    def _expect_tenure(self, member: str) -> None:
        if self._state.terms.pooled:
            self._state.due = Due("Tenure", "member", member)

    def _require_admin(self, event: Event) -> None:
        if (named := event.arguments["previousOwner"]) != self.admin:
            raise Refused("NotAdmin", f"{event.name} names {named} as the admin, and not {self.admin}")

    def _takes_effect(self, event: Event) -> str:
        """Checks that the change touches no slot whose commits have opened, and says when it begins."""
        slot, state = event.arguments["fromSlot"], self._state
        if slot == 0 and event.log.transaction == self._deployment:
            return "from the start"
        if slot < state.timing.first_unopened_slot(state.now):
            raise Refused("SlotAlreadyOpen", f"{event.name} changes a slot whose commits had opened")
        return f"from {state.calendar.spell(slot)}"

    def _note(self, event: Event, action: str) -> None:
        self._state.note(Topic.ADMIN, f"The admin {action}.", event)
