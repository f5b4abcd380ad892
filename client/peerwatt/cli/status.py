"""`peerwatt status`: a deployed market at a glance."""

from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from peerwatt.cli.billing import overdue
from peerwatt.cli.commands import option
from peerwatt.cli.live_options import MarketFlags
from peerwatt.cli.options import Json
from peerwatt.cli.output import report
from peerwatt.market.units import format_money, format_price, parse_money

if TYPE_CHECKING:
    from peerwatt.chain.market import Market


def status(
    flags: MarketFlags,
    json: Json = False,
    state: Annotated[
        Path | None, option("DIR", "Where the meter keeps its report. [default: the community's state]")
    ] = None,
) -> None:
    """Show a deployed market's terms, roles, funds and present auction, and what needs attention."""
    from peerwatt.actions.rollbacks import find_rollback
    from peerwatt.chain.tokens import BANNED, is_banned
    from peerwatt.services.troubles import Trouble, Troubles

    (deployed, market), folder = flags.connect(), flags.folder
    facts, names = _facts(market), flags.names()
    lookout = Troubles(market, state, folder)
    troubles = lookout.find(market.node.block())
    facts["notes"] = lookout.notes
    alarms = {
        "rollback": find_rollback(deployed, market),
        "token_ban": is_banned(market, names) and f"Deposits are refused: {BANNED}",
    }
    troubles[:0] = [Trouble._make((kind, f"{text}.", (), ())) for kind, text in alarms.items() if text]
    facts["troubles"] = [trouble._asdict() for trouble in troubles]
    rows = _rows(market, facts, flags.money_format())
    lines = [f"{label:17}{text}" for label, text in (*rows, *(("Note", note) for note in lookout.notes))]
    if folder and market.terms.monthly:
        facts["overdue"], said = overdue(folder, market)
        lines += [f"{'Overdue':17}{line}" for line in said]
    for trouble in troubles:
        lines += [f"{'Trouble':17}{trouble.line(names)}", *(f"{'':19}{one}" for one in trouble.details)]
    report(json, facts, *([folder.name] if folder else []), *lines, *[f"{'Trouble':17}none"] * (not troubles))


def _rows(market: "Market", facts: dict[str, Any], money: Callable[[int], str]) -> list[tuple[str, str]]:
    from peerwatt.chain.node import LOCAL_CAVEAT

    auction, terms = facts["auction"], market.terms
    days, rest = divmod(market.timing.reading_seconds, 86_400)
    due = "{reading_seconds} s" if rest or days < 2 else f"{days} days"
    rows = {
        "Market": "{market} on chain {chain_id}",
        **({"Local chain": LOCAL_CAVEAT} if facts["local"] else {}),
        "Latest block": "{block}, at {time}",
        "Admin": "{admin}" + (", handing over to {next_admin}" if facts["next_admin"] else ""),
        "New orders": "paused" if facts["paused"] else "open",
        "Members": "{members}",
        "Mechanism": "{mechanism}, " + ("proved" if facts["proved"] else "bounded"),
        "Bond and fee": "{bond}, and {fee_bps} basis points",
        "Slots": "{slot_seconds} s; rounds {rounds}, commit {commit_seconds} s, reveal {reveal_seconds} s",
        "Readings": f"{'pooled, and ' * terms.pooled}due {due} after a slot" if terms.metered else "none",
        "Band": "{export_price} to {import_price} per kWh",
        "Auction": "{number}, in its {phase} window: {commits} sealed, {reveals} revealed".format(**auction),
        "Token": "{token}",
        **({} if terms.shared else {"Retailer's debt": "{retailer_debt}"}),
        **({"Settlement": "half done: anyone can finish it"} if facts["settlement_pending"] else {}),
        **{name.capitalize(): address for name, address in terms.service_accounts.items()},
    }
    if terms.monthly:
        rows["Readings"] = "off the chain, and closed until {closed_until}"
        if facts["proposal"] in ("notice", "due"):
            rows["Readings"] += "; the next close is proposed, with a notice until {notice_ends}"
    if facts["local"]:
        rows["Auction"] = "none: a local chain has no auctions"
    listed = [(label, text.format(**facts)) for label, text in rows.items()]
    listed.insert(list(rows).index("Token") + 1, ("Funds held", money(parse_money(facts["held"]))))
    for role in facts["roles"]:
        ending = f", until slot {role['until_slot']}" if role["until_slot"] else ""
        listed.append((role["role"].capitalize(), f"{role['account']}{ending}"))
    return listed


def _close_facts(market: "Market", now: int) -> dict[str, Any]:
    from peerwatt.chain.closes import stage
    from peerwatt.files.clock import spell_time

    state = market.latest_close()
    proposal = stage(market, state, now)
    return {
        "reserve": market.terms.reserve,
        "notice_seconds": market.close_terms.notice_seconds,
        "closed_until": spell_time(state.closed_until * market.timing.slot_seconds, 0),
        "proposal": proposal,
        "notice_ends": None if proposal == "none" else spell_time(state.notice_ends, 0),
    }


def _facts(market: "Market") -> dict[str, Any]:
    from peerwatt.actions.roster import tenures
    from peerwatt.chain.addresses import ZERO_ADDRESS, checksummed
    from peerwatt.files.clock import spell_time

    view, timing, head = market.contract.view, market.timing, market.node.block()
    number = timing.auction_at(head.time)
    slot, windows, auction = timing.slot_of(number), timing.windows(number), market.auction(number)
    phase = ("commit", "reveal", "clear")[
        (head.time >= windows.reveal_opens) + (head.time >= windows.clear_opens)
    ]
    band, next_admin = market.band(slot), checksummed(view("pendingOwner"))
    return {
        "market": market.address,
        "chain_id": market.node.chain_id,
        "local": market.node.is_local,
        "block": head.number,
        "time": spell_time(head.time, 0),
        "admin": market.admin(),
        "next_admin": None if next_admin == ZERO_ADDRESS else next_admin,
        "paused": view("paused"),
        "members": view("memberCount"),
        **{key: value for key, value in asdict(market.terms).items() if key != "reserve"},
        **(_close_facts(market, head.time) if market.terms.monthly else {}),
        "bond": format_money(market.terms.bond),
        "proved": market.terms.proved,
        **asdict(timing),
        "export_price": format_price(band.export_price),
        "import_price": format_price(band.import_price),
        "auction": {"number": number, "phase": phase, "commits": auction.commits, "reveals": auction.reveals},
        "settlement_pending": any(view("unsettledDigest")),
        "token": market.token.address,
        "held": format_money(market.token.view("balanceOf", market.address) * market.scale),
        "retailer_debt": format_money(0 if market.terms.shared else view("totalDebt")),
        "roles": [
            tenure._asdict() | {"role": tenure.role.name.lower()}
            for tenure in tenures(market)
            if tenure.until_slot is None or tenure.until_slot > slot
        ],
    }
