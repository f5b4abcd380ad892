"""`peerwatt clear`: one auction on an order file."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from peerwatt.cli.commands import argument, option, switch
from peerwatt.cli.options import Config, FeeBps, Json, MechanismName, Seed
from peerwatt.cli.output import print_json, print_table, progress, say
from peerwatt.cli.run_options import choice
from peerwatt.errors import InputError, Refused
from peerwatt.market.orders import Band, Order
from peerwatt.market.units import format_money, format_price, parse_price

if TYPE_CHECKING:
    from peerwatt.market.book import Book, Trade
    from peerwatt.market.terms import Terms


def clear(
    file: Annotated[Path, argument("ORDERS", "Columns: member, side, wh, price.")],
    mechanism: MechanismName = "midpoint",
    export_price: Annotated[str | None, option("P", "The band's floor. [default: the lowest price]")] = None,
    import_price: Annotated[
        str | None, option("P", "The band's ceiling. [default: the highest price]")
    ] = None,
    fee_bps: FeeBps = 0,
    seed: Seed = 0,
    as_published: Annotated[
        bool, switch("--as-published", "Do not clamp prices to the limits, and list the breaches.")
    ] = False,
    chain: Annotated[
        bool, switch("--chain", "Go through the contracts, and print what they recorded.")
    ] = False,
    rpc: Annotated[str | None, option("URL", "A development node to use. Implies --chain.")] = None,
    config: Config = None,
    json: Json = False,
) -> None:
    """Clear one book of orders, in memory or on chain."""
    from peerwatt.market import mechanisms
    from peerwatt.market.terms import Terms
    from peerwatt.simulation.books import seeded_book

    mechanism = choice(mechanism)
    mechanisms.find_mechanism(mechanism)
    orders, band = read_order_file(file, export_price, import_price)
    whole_steps = any(step.whole for order in orders for step in order.steps)
    terms = Terms(mechanism, fee_bps=fee_bps, whole_steps=whole_steps)
    if chain or rpc:
        from peerwatt.chain.node import Node
        from peerwatt.simulation.one_auction import clear_on_chain

        node = Node.connect([rpc]) if rpc else Node.embedded()
        try:
            with progress("Trading on chain"):
                book, trades, gas = clear_on_chain(
                    orders, band, terms, node, seed=seed, as_published=as_published
                )
        except Refused as refusal:
            if json:
                print_json({"mechanism": mechanism, "refused": _breach(refusal)})
            raise Refused(refusal.rule, f"the contract refused the result: {refusal.detail}") from None
        result = _result(book, trades, terms)
        result["gas"] = {key: value for key, value in gas.as_json().items() if key != "deliver"}
    else:
        book = seeded_book(orders, band, seed)
        result = _result(book, mechanisms.clear(book, mechanism, as_published=as_published), terms)
    if json:
        print_json(result)
    else:
        _print(result, terms)


def read_order_file(
    path: Path, export_price: str | None, import_price: str | None
) -> tuple[list[Order], Band]:
    """The orders, and the band. An edge that is not given is the file's lowest or highest price."""
    from peerwatt.files.orders import read_orders
    from peerwatt.simulation.books import price_range

    orders = read_orders(path)
    low, high = price_range(orders)
    band = Band(
        low if export_price is None else parse_price(export_price),
        high if import_price is None else parse_price(import_price),
    )
    if band.export_price > band.import_price:
        floor, ceiling = map(format_price, band)
        raise InputError(f"the export price {floor} is above the import price {ceiling}")
    if low < band.export_price or high > band.import_price:
        read_orders(path, band=band)  # Raises, naming the line.
    return orders, band


def _result(book: "Book", trades: Sequence["Trade"], terms: "Terms") -> dict[str, Any]:
    from peerwatt.market import checks, indices
    from peerwatt.outputs.exports import brief_trade

    totals = checks.totals(trades, terms.fee_bps)
    return {
        "mechanism": terms.mechanism,
        "volume_wh": indices.volume_wh(trades),
        "welfare": format_money(indices.welfare(trades).total),
        "budget_surplus": format_money(totals.spread),
        "fees": format_money(totals.fees),
        "mti": indices.mti(book, trades),
        "trades": list(map(brief_trade, trades)),
        "violations": [_breach(breach) for breach in checks.violations(book, trades, terms.rule)],
    }


def _breach(refusal: Refused) -> dict[str, str]:
    return {"rule": refusal.rule, "detail": refusal.detail}


def _print(result: Mapping[str, Any], terms: "Terms") -> None:
    if result["trades"]:
        columns = "buyer", "seller", "Wh", "buyer's price", "seller's price"
        rows = [list(trade.values()) for trade in result["trades"]]
        print_table(f"Trades by {terms.mechanism}", columns, rows, text_columns=2)
    else:
        say(f"No trades by {terms.mechanism}.")
    say(f"Volume:         {result['volume_wh']:,} Wh")
    say(f"Welfare:        {result['welfare']}")
    say(f"Budget surplus: {result['budget_surplus']}")
    if terms.fee_bps:
        say(f"Grid fees:      {result['fees']}")
    if result["mti"] is not None:
        say(f"MTI:            {result['mti']:.4f}")
    for violation in result["violations"]:
        say(f"Violation:      {violation['detail']}", style="red")
    if gas := result.get("gas"):
        checked = "proved the outcome" if terms.proved else "checked limits and budget"
        say(f"Gas:            {gas['per_order']:,} an order; the contract {checked}, and settled it")
