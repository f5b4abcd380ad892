"""`peerwatt member`: who may trade, and how much. In a community's folder, the register changes too."""

from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from peerwatt.cli.commands import App, argument, option, switch
from peerwatt.cli.keys import Light
from peerwatt.cli.live_options import Live, MarketFlags, OneWho, SignerFlags, Who, address_of
from peerwatt.cli.options import Json, parse_time
from peerwatt.cli.output import notify, report
from peerwatt.community.folder import CommunityFolder
from peerwatt.errors import InputError
from peerwatt.market.units import MAX_WH, format_kwh, format_money, parse_decimal, parse_money

if TYPE_CHECKING:
    from peerwatt.actions.roster import Changes
    from peerwatt.community.register import MemberRegister

app = App("member", "Add, remove and list a market's members.")


_Deposit = Annotated[
    str | None, option("AMOUNT", "Pay this in for each member that has never had a deposit.")
]


@app.command()
def sync(
    flags: SignerFlags,
    deposit: _Deposit = None,
    make_keys: Annotated[
        bool, switch("--make-keys", "Make and keep a key for each row that has no address.")
    ] = False,
    light: Light = False,
    remove_unlisted: Annotated[
        bool, switch("--remove-unlisted", "Remove the members that the register does not list.")
    ] = False,
    readmit: Annotated[
        bool, switch("--readmit", "Admit past members again whose rows have not ended.")
    ] = False,
    dry_run: Annotated[bool, switch("--dry-run", "Show what would change, and stop.")] = False,
    json: Json = False,
) -> None:
    """Bring the market in line with the register. Running it again changes nothing."""
    from peerwatt.actions import roster
    from peerwatt.community.parties import read_customers
    from peerwatt.community.scaffold import make_member_keys

    folder, amount = flags.organisers_folder("`member sync`"), _amount(deposit)
    register, (deployed, market) = folder.read_register(), flags.connect()
    if folder.billing:
        read_customers(folder)  # A wrong IBAN is better found now than on the day of the invoices.

    def changes_for(register: "MemberRegister") -> "Changes":
        found = roster.changes(market, register)
        return found if readmit else roster.without_departed(market, register, found)

    changes = changes_for(register)
    if dry_run:
        _show(changes, register, json, done=False)
        return
    if changes.unlisted and not remove_unlisted:
        shown = ", ".join(changes.unlisted[:5]) + ", ..." * (len(changes.unlisted) > 5)
        raise InputError(
            f"does not list {len(changes.unlisted):,} of the market's members ({shown}), "
            "so nothing was changed. If rows were lost, restore them. "
            "A member that leaves keeps its row, with a date under `until`. "
            "To remove these members all the same, add --remove-unlisted",
            folder.register,
        )
    live = Live(deployed, market, deployed.sender(market.node, flags.unlock()))
    roster.check_admin(market, live.sender)
    if make_keys:
        register = make_member_keys(folder, flags.password, light)
    if market.terms.monthly:
        register = _date_newcomers(folder, live)
    _apply(live, folder, register, changes_for(register), amount, json, None)


@app.command()
def add(
    flags: SignerFlags,
    who: Who,
    buy_limit_kwh: Annotated[str | None, option("KWH", "The most that one order may bid for.")] = None,
    sell_limit_kwh: Annotated[str | None, option("KWH", "The most that one order may offer.")] = None,
    name: Annotated[str | None, option("TEXT", "The household's name in the register.")] = None,
    meter: Annotated[str | None, option("NUMBER", "Its meter's number, as in the utility's files.")] = None,
    start: Annotated[
        str | None,
        option("TIME", "When its readings begin to count. [default: the next slot]", "--from", "--start"),
    ] = None,
    new_key: Annotated[
        bool, switch("--new-key", "The address replaces the key that this name has now.")
    ] = False,
    deposit: _Deposit = None,
    json: Json = False,
) -> None:
    """Admit members, or change their limits. A limit that is not given stays, or starts at 100,000 kWh."""
    from peerwatt.actions import roster
    from peerwatt.community.edits import drafting, enrol
    from peerwatt.community.register import Membership, parse_meters, parse_name

    addresses, amount = list(map(address_of, who)), _amount(deposit)
    limits = _limit_wh("--buy-limit-kwh", buy_limit_kwh), _limit_wh("--sell-limit-kwh", sell_limit_kwh)
    if not (flags.folder or name or meter or start or new_key or deposit):
        _, market, sender = flags.live()
        _show(roster.Changes(roster.admit(market, sender, addresses, *limits)), None, json)
        return
    folder = flags.organisers_folder("a name, meter, date, new key or first deposit")
    if addresses[1:] and (name or meter):
        raise InputError("--name and --meter are for one member at a time")
    moment, meters = parse_time("--from", start, folder.zone), parse_meters(meter or "")
    since = None if moment is None else int(moment.timestamp())
    live = flags.live()
    roster.check_admin(live.market, live.sender, addresses)
    with drafting(folder.register, folder.zone) as draft:
        names = [_name_of(one, draft.register) if name is None else parse_name(name) for one in addresses]
        keys = addresses + [row.address for one in names for row in draft.register.named(one) if row.address]
        for one, address in zip(names, addresses, strict=True):
            row = Membership(one, address, meters, *limits, start=since)
            enrol(draft, row, roster.next_slot_start(live.market), new_key=new_key)
        register = draft.save()
    _apply(live, folder, register, roster.changes(live.market, register, keys), amount, json, addresses)


@app.command()
def remove(flags: SignerFlags, who: OneWho, json: Json = False) -> None:
    """End a member's new orders, sharing and dividends. It can still withdraw its funds."""
    from peerwatt.actions import roster
    from peerwatt.community.edits import drafting, end_key

    member, folder = address_of(who), flags.folder
    label = flags.names().get(member, member)
    _, market, sender = flags.live()
    others: set[str] = set()
    if folder:
        roster.check_admin(market, sender)
        with drafting(folder.register, folder.zone) as draft:
            # A name stands for its latest key, and an earlier one may still be in use.
            others = {row.address for row in draft.register.named(who)} - {member, ""}
            for key in (member, *others):
                end_key(draft, key, roster.next_slot_start(market))
            draft.save()
    for key in (*(one for one in sorted(others) if market.account(one).admitted), member):
        market.send(sender, "remove", key)
    report(json, {"removed": member}, f"Removed {label}. It can still withdraw its funds.")


@app.command("limits")
def apply_limits(
    flags: SignerFlags,
    file: Annotated[Path, argument("FILE", "The limits.csv that --grid-limits wrote.")],
    json: Json = False,
) -> None:
    """Give members the import and export limits in a file. Members that it does not name keep theirs."""
    from peerwatt.actions import roster
    from peerwatt.community.edits import drafting
    from peerwatt.community.limits import read_limits

    _, market, sender = flags.live()
    roster.check_admin(market, sender)
    folder, listed = flags.folder, read_limits(file, market.timing.slot_seconds)
    register = folder.read_register() if folder else None
    limits, now = roster.by_address(market, register, listed), roster.next_slot_start(market)
    if folder:
        with drafting(folder.register, folder.zone) as draft:
            for row in draft.register.rows:
                if row.address in limits and not row.has_ended(now):
                    draft.change(row, **limits[row.address]._asdict())
            draft.save()
    market.admit(sender, {one: new for one, new in limits.items() if market.account(one).limits != new})
    _show(roster.Changes(limits), register, json)


@app.command("list")
def list_members(flags: MarketFlags, json: Json = False) -> None:
    """List present and past members, with their limits and balances."""
    from peerwatt.actions import roster

    members = roster.members(flags.connect()[1]).items()
    names, money = flags.names(), flags.money_format()
    rows = [
        {
            "member": member,
            "seat": account.seat,
            "admitted": account.admitted,
            "buy_limit_wh": account.limits.buy_wh,
            "sell_limit_wh": account.limits.sell_wh,
            "balance": format_money(account.balance),
            **({"name": names.get(member)} if names else {}),
        }
        for member, account in members
    ]
    # Not a table, which a narrow terminal would fold in the middle of an address.
    width = max(map(len, ["Member", *(names.get(member, member) for member, _ in members)]))
    lines = [f"{'Member':{width}}  {'Buy kWh':>8}  {'Sell kWh':>8}  Balance"]
    for member, account in members:
        limits = [format_kwh(wh) if account.admitted else "removed" for wh in account.limits]
        label = names.get(member, member)
        lines.append(f"{label:{width}}  {limits[0]:>8}  {limits[1]:>8}  {money(account.balance)}")
    report(json, {"members": rows}, *(lines if rows else ["The market has no members yet."]))


def _date_newcomers(folder: CommunityFolder, live: Live) -> "MemberRegister":
    from peerwatt.actions import roster
    from peerwatt.actions.launch import read_market_settings
    from peerwatt.community.edits import drafting

    start = read_market_settings(folder.market_settings).start
    first_slot_start = live.market.close_terms.first_slot * live.market.timing.slot_seconds
    with drafting(folder.register, folder.zone) as draft:
        undated = {row.line for row in draft.register.rows if row.start is None}
        roster.date_newcomers(live.market, draft, int(start.timestamp()) if start else first_slot_start)
        register = draft.save()
    for row in register.rows:
        if row.line in undated and row.start is not None and row.start > first_slot_start:
            moment = f"{datetime.fromtimestamp(row.start, folder.zone):%Y-%m-%d %H:%M}"
            notify(f"{row.name} shares from {moment}. For another day, change `from` in the register.")
    return register


def _name_of(address: str, register: "MemberRegister") -> str:
    if (row := register.holder(address)) is None:
        raise InputError(f"{address} is not in the register yet: give its --name, and its --meter")
    return row.name


def _apply(
    live: Live,
    folder: CommunityFolder,
    register: "MemberRegister",
    changes: "Changes",
    amount: int | None,
    json: bool,
    only: list[str] | None,
) -> None:
    """Sends the changes, and funds the members in `only`, or with None all of them."""
    from peerwatt.actions import roster
    from peerwatt.actions.payments import Payer, first_deposits, journals_folder
    from peerwatt.community.register import name_key
    from peerwatt.files.output import exclusively

    _, market, sender = live
    for row in roster.backdated_keys(market, register, changes.admit):
        admitted = datetime.fromtimestamp(roster.next_slot_start(market), folder.zone).isoformat()
        notify(
            f"Warning: the new key of {row.name} gets no reading from before {admitted}. Write that under "
            f"`from` on line {row.line} of {folder.register}, and let the old key's row last until then. "
            "Otherwise the readings in between go to neither key."
        )
    market.admit(sender, changes.admit)
    for address in (*changes.remove, *changes.unlisted):
        market.send(sender, "remove", address)
    present = [one for one in roster.wanted_limits(market, register) if only is None or one in only]
    present = [one for one in present if one not in changes.departed]
    _give_gas(live, folder, present)
    paid: list[str] = []
    if amount:
        payer = Payer(market, sender, journals_folder(), notify=notify)
        may_mint = folder.has_own_token()
        # A new key gets a first deposit of its own only if the command names it.
        households = {row.address: name_key(row.name) for row in register.rows} if only is None else {}
        with exclusively(folder.register):  # Two commands at once would each find the same members unfunded.
            paid = first_deposits(payer, present, amount, households, may_mint=may_mint)
    if only is not None:
        changes = changes._replace(admit={address: market.account(address).limits for address in only})
    _show(changes, register, json, deposits=dict.fromkeys(paid, amount or 0))


def _give_gas(live: Live, folder: CommunityFolder, members: list[str]) -> None:
    """If the market runs on the folder's own devnet, its faucet serves the members that have no coin."""
    from peerwatt.devnet import status

    if folder.devnet.exists() and (network := status(folder.devnet)).rpc == live.deployment.rpc:
        network.fund(*(one for one in members if not live.market.node.coin(one)))


def _show(
    changes: "Changes",
    register: "MemberRegister | None",
    json: bool,
    *,
    deposits: dict[str, int] | None = None,
    done: bool = True,
) -> None:
    names = register.names() if register else {}
    facts: dict[str, object] = {
        "members": [
            {"member": member, "buy_limit_wh": buy, "sell_limit_wh": sell}
            for member, (buy, sell) in changes.admit.items()
        ]
    }
    lines = [
        f"{names.get(member, member)} {'is' if done else 'would be'} a member"
        + (
            "."
            if min(buy, sell) == MAX_WH
            else f", and may buy {format_kwh(buy)} kWh and sell {format_kwh(sell)} kWh in an order."
        )
        for member, (buy, sell) in changes.admit.items()
        if member not in changes.remove
    ]
    verb = "Removed" if done else "Would remove"
    lines += [f"{verb} {names.get(member, member)}, which can still withdraw." for member in changes.remove]
    verb += "" if done else ", with --remove-unlisted,"
    lines += [f"{verb} {member}, which is not in the register." for member in changes.unlisted]
    lines += [f"Paid in {format_money(paid)} for {names[one]}." for one, paid in (deposits or {}).items()]
    lines += [
        f"{names[member]} has left, and the register does not say so: it may be an older copy. "
        "Write the date under `until`, or add --readmit."
        for member in changes.departed
    ]
    lines = lines or ["The market is already in line with the register."]
    if register:
        rows = [row for row in register.rows if row == register.named(row.name)[-1]]
        waiting, unmetered = [r.name for r in rows if not r.address], [r.name for r in rows if not r.meters]
        facts |= {"removed": [*changes.remove, *changes.unlisted], "without_address": waiting}
        facts |= {"not_readmitted": [names[member] for member in changes.departed]}
        facts |= {"deposits": {member: format_money(paid) for member, paid in (deposits or {}).items()}}
        lines += [f"Not admitted, for lack of an address: {', '.join(waiting)}."] * bool(waiting)
        lines += [f"No meter number, which can hold up every slot: {', '.join(unmetered)}."] * bool(unmetered)
    report(json, facts, *lines)


def _amount(text: str | None) -> int | None:
    if text is not None and parse_money(text) <= 0:
        raise InputError(f"--deposit must be above zero, not {text}")
    return None if text is None else parse_money(text)


def _limit_wh(flag: str, text: str | None) -> int | None:
    if text is None:
        return None
    wh = parse_decimal(text, 3)
    if not 0 <= wh <= MAX_WH:
        raise InputError(f"{flag} is 0 to {MAX_WH // 1000:,}, not {text}")
    return wh
