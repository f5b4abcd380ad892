"""Who belongs to a market, and who holds its roles."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from peerwatt.chain.addresses import parse_address
from peerwatt.chain.market import Market
from peerwatt.chain.search import find_events
from peerwatt.chain.sender import Sender
from peerwatt.chain.structs import AccountState, Role
from peerwatt.community.edits import RegisterDraft
from peerwatt.community.register import MemberRegister, Membership
from peerwatt.community.roles import RESERVE
from peerwatt.errors import InputError, NodeError, Refused
from peerwatt.market.orders import Limits
from peerwatt.market.units import MAX_WH


class Tenure(NamedTuple):
    """`until_slot` is the first slot without the role, or None while it has no end."""

    role: Role
    account: str
    from_slot: int
    until_slot: int | None


class Changes(NamedTuple):
    """What would bring a market in line with its register."""

    admit: Mapping[str, Limits]
    """New members, and those whose limits differ."""
    remove: Sequence[str] = ()
    """Members whose rows have ended."""
    unlisted: Sequence[str] = ()
    """Members that have no row at all."""
    departed: Sequence[str] = ()
    """Past members that stay out, though their rows have not ended."""


def next_slot_start(market: Market) -> int:
    """The Unix time from which a change of membership that is made now counts."""
    length = market.timing.slot_seconds
    return (market.node.block().time // length + 1) * length


def wanted_limits(market: Market, register: MemberRegister) -> dict[str, Limits]:
    """The keys that should be members. One whose row starts later is among them, so it can be funded."""
    now, wanted = next_slot_start(market), dict[str, Limits]()
    for row in register.rows:
        if own := [one for one in register.with_key(row.address) if not one.has_ended(now)]:
            wanted[row.address] = Limits(
                *(MAX_WH if wh is None else wh for wh in (own[0].buy_wh, own[0].sell_wh))
            )
    return wanted


def changes(market: Market, register: MemberRegister, only: Iterable[str] | None = None) -> Changes:
    """How the market differs from the register, in all of its members or `only` in these addresses."""
    if market.terms.monthly and (rows := register.named(RESERVE)):
        raise InputError(
            f"{rows[0].name!r} would be taken for the community's reserve: "
            f"choose another name on line {rows[0].line} of the register"
        )
    wanted = wanted_limits(market, register)
    if only is None:
        accounts = members(market)
    else:
        accounts = {address: market.account(address) for address in only}
        wanted = {address: limits for address, limits in wanted.items() if address in accounts}
    present = {address: account.limits for address, account in accounts.items() if account.admitted}
    leaving = [address for address in present if address not in wanted]
    # A monthly market's first close may cover households that have left since, and each needs a seat.
    gone: dict[str, Limits] = {}
    if market.terms.monthly and only is None:
        first = market.close_terms.first_slot * market.timing.slot_seconds
        keys = (row.address for row in register.rows if row.address and not row.has_ended(first))
        gone = {key: Limits() for key in keys if key not in wanted and key not in accounts}
    return Changes(
        {address: limits for address, limits in wanted.items() if present.get(address) != limits} | gone,
        [*(address for address in leaving if register.holder(address)), *gone],
        [address for address in leaving if not register.holder(address)],
    )


def without_departed(market: Market, register: MemberRegister, changes: Changes) -> Changes:
    """Keeps out those who were removed after their present row began. The register may be an older copy."""
    past = {one for one in changes.admit if (account := market.account(one)).seat and not account.admitted}
    events = find_events(market, ["Removed"]) if past else ()
    removed = {one.arguments["member"]: one.log.block for one in events if one.arguments["member"] in past}
    now, departed = next_slot_start(market), []
    for address, block in removed.items():
        starts = [row.start or 0 for row in register.with_key(address) if not row.has_ended(now)]
        if max(starts) < market.node.block(block).time:
            departed.append(address)
    admit = {address: limits for address, limits in changes.admit.items() if address not in departed}
    return changes._replace(admit=admit, departed=departed)


def date_newcomers(market: Market, draft: RegisterDraft, first_day: int) -> None:
    """Writes under `from` the dates that blank cells of a monthly market's register would get wrong.

    A blank means the market's first slot. That is right only for the households of the first sync.
    """
    seated = {event.arguments["member"] for event in find_events(market, ["Admitted"])}
    start = max(next_slot_start(market), first_day) if seated else first_day
    is_first_slot = start <= market.close_terms.first_slot * market.timing.slot_seconds
    for row in draft.register.rows:
        is_new = row.start is None and seated.isdisjoint(
            one.address for one in draft.register.named(row.name)
        )
        if is_new and not (is_first_slot and row.address):
            if row.has_ended(start) and seated:
                raise InputError(f"{row.name!r} is new and has already left: give its first day under `from`")
            draft.change(row, start=None if row.has_ended(start) else start)


def backdated_keys(market: Market, register: MemberRegister, joining: Iterable[str]) -> list[Membership]:
    """The rows of new keys that start before they are admitted, and so cut an old key's readings short."""
    now, found = next_slot_start(market), list[Membership]()
    for address in () if market.terms.monthly else joining:  # A close charges a household's present key.
        holder = register.holder(address)
        for old, new in pairwise(register.named(holder.name) if holder else ()):
            is_backdated = new.address == address and new.start is not None and new.start < now
            if not (is_backdated and old.address and old.end == new.start):
                continue
            if market.account(old.address).admitted and not market.account(address).admitted:
                found.append(new)
    return found


def by_address(
    market: Market, register: MemberRegister | None, limits: Mapping[str, Limits]
) -> dict[str, Limits]:
    """Limits that are listed by name, meter number or address, under the present members' addresses."""
    now, found = next_slot_start(market), dict[str, Limits]()
    for label, own in limits.items():
        rows = (register.named(label) or register.metered_by(label)) if register else ()
        keys = {row.address for row in rows if row.address and not row.has_ended(now)}
        if not rows and label.startswith("0x"):
            keys = {parse_address(label)}
        if not keys or not all(market.account(key).admitted for key in keys):
            raise InputError(f"{label!r} is not a member of the market, so no limit was changed")
        if keys & found.keys():
            raise InputError(f"{label!r} is a member that the file has already given limits")
        found |= dict.fromkeys(sorted(keys), own)
    return found


def check_admin(market: Market, sender: Sender, joining: Iterable[str] = ()) -> None:
    """Refuses as the contract would, so that the register is not changed in vain."""
    if market.admin() != sender.address:
        raise Refused("OwnableUnauthorizedAccount", f"{sender.address} is not the admin")
    for address in set(joining) & set(market.terms.service_accounts.values()):
        raise Refused("ServiceAccount", f"{address} is a service account, and cannot be a member")


def admit(
    market: Market, sender: Sender, addresses: Iterable[str], buy_wh: int | None, sell_wh: int | None
) -> dict[str, Limits]:
    """Admits members or changes their limits. A limit that is None stays as it was, or is the highest."""
    admissions = {}
    for address in addresses:
        account = market.account(address)
        old = account.limits if account.seat else Limits()
        admissions[address] = Limits(
            old.buy_wh if buy_wh is None else buy_wh, old.sell_wh if sell_wh is None else sell_wh
        )
    market.admit(sender, admissions)
    return admissions


def members(market: Market) -> dict[str, AccountState]:
    """Present and past members, by seat."""
    expected = market.contract.view("memberCount")
    seated = dict.fromkeys(event.arguments["member"] for event in find_events(market, ["Admitted"]))
    accounts = {address: market.account(address) for address in seated}
    found = sum(account.admitted for account in accounts.values())
    if found not in (expected, market.contract.view("memberCount")):
        raise NodeError(f"the node's logs name {found} of the market's {expected} members")
    return accounts


def tenures(market: Market) -> list[Tenure]:
    """Every appointment so far, ended or not."""
    found: dict[tuple[Role, str], Tenure] = {}
    for name, arguments, _ in find_events(market, ["Appointed", "Dismissed"]):
        key, slot = (arguments["role"], arguments["account"]), arguments["fromSlot"]
        found[key] = Tenure(*key, slot, None) if name == "Appointed" else found[key]._replace(until_slot=slot)
    return list(found.values())
