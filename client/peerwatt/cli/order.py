"""`peerwatt order`: one order by hand."""

import re
from typing import TYPE_CHECKING, Annotated

import typer

from peerwatt.cli.commands import option, switch
from peerwatt.cli.live_options import ProcessFlags, Relays
from peerwatt.cli.options import Config, Json
from peerwatt.cli.output import print_json, print_table, say
from peerwatt.errors import InputError
from peerwatt.market.orders import Side, Step
from peerwatt.market.units import parse_decimal, parse_price

if TYPE_CHECKING:
    from peerwatt.services.agent.manual_order import Ending

_STEP = re.compile(r"\s*([0-9.]+)\s*(k?)wh\s*@(.+)", re.IGNORECASE)
_ENDINGS = {
    "expired": "No result came in time, so nothing traded and nothing is lost.",
    "missed": "The order did not reach the chain in time. Nothing is lost.",
    "forfeited": "The order was not revealed in time, and its bond is lost.",
}


def order(
    flags: ProcessFlags,
    buy: Annotated[
        list[str] | None, option("ENERGY@PRICE", "A bid, such as 500Wh@0.18. Repeat it for a curve.")
    ] = None,
    sell: Annotated[list[str] | None, option("ENERGY@PRICE", "An offer, such as 1.5kWh@0.12.")] = None,
    whole: Annotated[bool, switch("--whole", "Each step trades in full or not at all.")] = False,
    relay: Relays = None,
    config: Config = None,
    json: Json = False,
) -> None:
    """Seal one order, reveal it and wait for its result. With no order, see the last one through."""
    from peerwatt.files.clock import spell_time
    from peerwatt.services.agent.manual_order import HandOrder
    from peerwatt.services.agent.trader import open_trader
    from peerwatt.services.runtime import log, logging_to_stderr, run

    sides = {Side.BUY: buy or (), Side.SELL: sell or ()}
    steps = [_parse_step(side, text, whole) for side, texts in sides.items() for text in texts]
    process = flags.process()
    timing = process.market.timing
    with logging_to_stderr(), open_trader(process, relay) as member:
        hand = HandOrder(member, process.watch, steps)
        closes = spell_time(timing.windows(hand.auction).closes, 0)
        log.info("auction %d: keep this running until it ends, by %s", hand.auction, closes)
        run(hand.step, process.watch.pace.poll_seconds, hand.is_done)
    if hand.ending is None:
        raise typer.Exit(130)
    start = spell_time(timing.slot_of(hand.ending.auction) * timing.slot_seconds, 0)
    _show(hand.ending, member.address, start, json)
    if hand.ending.status != "settled":
        raise typer.Exit(1)


def _parse_step(side: Side, text: str, whole: bool) -> Step:
    if not (match := _STEP.fullmatch(text)):
        raise InputError(f"--{side} takes an energy and a price per kWh, as in 500Wh@0.18, not {text!r}")
    return Step(side, parse_decimal(match[1], 3 if match[2] else 0), parse_price(match[3]), whole)


def _show(ending: "Ending", member: str, start: str, json: bool) -> None:
    from peerwatt.outputs.exports import brief_trade

    auction, status, trades = ending
    bought_wh = sum(trade.wh for trade in trades if trade.buyer == member)
    sold_wh = sum(trade.wh for trade in trades if trade.seller == member)
    rows = list(map(brief_trade, trades))
    if json:
        facts = {"auction": auction, "slot_start": start, "status": status}
        print_json(facts | {"bought_wh": bought_wh, "sold_wh": sold_wh, "trades": rows})
        return
    say(
        _ENDINGS.get(status) or f"Bought {bought_wh:,} Wh and sold {sold_wh:,} Wh, for delivery from {start}."
    )
    if rows:
        own = [
            (f"from {seller}", wh, paid) if buyer == member else (f"to {buyer}", wh, got)
            for buyer, seller, wh, paid, got in map(dict.values, rows)
        ]
        print_table(f"Auction {auction}", ("member", "Wh", "price"), own)
