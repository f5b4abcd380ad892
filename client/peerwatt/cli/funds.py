"""`peerwatt deposit`, `withdraw`, `recovery` and `balance`."""

import sys
from datetime import UTC
from typing import TYPE_CHECKING, Annotated

from peerwatt.cli.commands import argument, option
from peerwatt.cli.live_options import Keystore, Live, MarketFlags, SignerFlags, address_of, find_keystore
from peerwatt.cli.options import Json
from peerwatt.cli.output import notify, report
from peerwatt.errors import InputError
from peerwatt.market.units import format_decimal, format_money, parse_money

if TYPE_CHECKING:
    from peerwatt.actions.payments import Payer, Payment

Amount = Annotated[str, argument("AMOUNT", "In the currency, such as 12.50.")]

_COIN_DECIMALS = 18


def deposit(
    flags: SignerFlags,
    amount: Amount,
    account: Annotated[
        str | None, option("WHO", "Pay into this account. [default: the key's own]", "--for")
    ] = None,
    json: Json = False,
) -> None:
    """Move tokens into the market. If it is interrupted, run it again: it pays once."""
    money, named = parse_money(amount), None if account is None else address_of(account)
    live = flags.live()
    receiver = named or live.sender.address
    payer(live, flags, "Deposited", receiver, json, account=receiver).deposit(money, receiver)


def withdraw(
    flags: SignerFlags,
    amount: Annotated[str, argument("AMOUNT", "In the currency, such as 12.50, or all.")],
    to: Annotated[str | None, option("WHO", "Send the tokens here. [default: the key's own address]")] = None,
    account: Annotated[
        str | None, option("WHO", "A member that has named this key as its recovery address.", "--for")
    ] = None,
    json: Json = False,
) -> None:
    """Free what can be freed, and take tokens out. If it is interrupted, run it again: it pays once."""
    money, folder = None if amount.lower() == "all" else parse_money(amount), flags.folder
    # A household's folder does not hold the admin's key, so the market says whose it is.
    to_admin = (to or "").casefold() == "admin" and folder and folder.keystore("household").exists()
    named, member = (None if who is None else address_of(who) for who in (None if to_admin else to, account))
    live = flags.live()
    if to_admin:
        named = live.market.admin()
    receiver, member = named or live.sender.address, member or live.sender.address
    payer(live, flags, "Withdrew", receiver, json, account=member).withdraw(money, receiver, member)


def recovery(
    flags: SignerFlags,
    who: Annotated[str, argument("WHO", "A name, an address, a keystore file, or none.")],
    json: Json = False,
) -> None:
    """Name the address that may withdraw your free balance if you lose your key. It can do so at once."""
    named = None if who.lower() == "none" else address_of(who)
    _, market, sender = flags.live()
    if named == sender.address:
        raise InputError("a key cannot recover itself: name one that is kept somewhere else")
    market.set_recovery(sender, named)
    line = f"{named} can now withdraw your free balance, with `peerwatt withdraw all --for {sender.address}`."
    report(
        json,
        {"account": sender.address, "recovery": named},
        line if named else "You have no recovery address.",
    )


def balance(
    flags: MarketFlags,
    who: Annotated[
        str | None, argument("[WHO]", "A name, an address or a keystore. [default: --keystore]")
    ] = None,
    keystore: Keystore = None,
    json: Json = False,
) -> None:
    """Show an account's funds. This needs no password."""
    from peerwatt.chain.keystores import keystore_address

    if who is not None:
        address = address_of(who)
    elif keystore:
        address = keystore_address(find_keystore(keystore))
    else:
        raise InputError("name a member, an address or a keystore")
    _, market = flags.connect()
    account, names, money = market.account(address), flags.names(), flags.money_format()
    services = [name for name, holder in market.terms.service_accounts.items() if holder == address]
    standing = "a member" if account.admitted else "a past member" if account.seat else "not a member"
    amounts = {
        "balance": ("In the market", account.balance),
        "free": ("  free", account.free),
        "locked": ("  locked", max(0, account.balance - account.free - account.collateral)),
        "collateral": ("  collateral", account.collateral),
        "owed": ("Debt" if market.terms.monthly else "Owed by the retailer", account.owed),
        "wallet": ("Tokens in the wallet", market.token.view("balanceOf", address) * market.scale),
    }
    coin = format_decimal(market.node.coin(address), _COIN_DECIMALS)
    facts: dict[str, object] = {key: format_money(amount) for key, (_, amount) in amounts.items()}
    facts["gas_coin"] = coin
    rows = {label: money(amount) for label, amount in amounts.values()} | {"Coin for gas": coin}
    if market.terms.shared:
        facts["recovery"] = spare = market.recovery_of(address)
        rows["Recovery address"] = names.get(spare, spare) if spare else "none"
        rows.pop("Owed by the retailer", None)
    title = f"{names[address]}, {address}," if address in names else address
    report(
        json,
        {"account": address, "admitted": account.admitted, **facts},
        f"{title} is {'the account of the ' + ', '.join(services) if services else standing}.",
        *(f"{label:22}{text}" for label, text in rows.items()),
    )


def payer(
    live: Live, flags: MarketFlags, verb: str, receiver: str, json: bool, *, account: str | None = None
) -> "Payer":
    """A payer that prints each result, and then the balance of `account` with what keeps any of it locked."""
    from peerwatt.actions.locks import locks, unposted_slots
    from peerwatt.actions.payments import Payer, journals_folder

    folder, names, money = flags.folder, flags.names(), flags.money_format()
    zone = folder.zone if folder else UTC

    def show(payment: "Payment") -> None:
        facts: dict[str, object] = {
            "amount": format_money(payment.amount),
            "to": receiver,
            "transaction": payment.transaction,
            "resumed": payment.resumed,
        }
        lines = [
            "This finishes an earlier run that was interrupted. It is not a second payment."
        ] * payment.resumed
        lines.append(f"{verb} {money(payment.amount)} to {names.get(receiver, receiver)}.")
        lines.append(f"Transaction {payment.transaction}")
        if account:
            state = live.market.account(account)
            facts |= {"balance": format_money(state.balance), "free": format_money(state.free)}
            lines.append(f"The balance is now {money(state.balance)}, of which {money(state.free)} is free.")
            lines += [lock.describe(money, zone) for lock in locks(live.market, account)]
            if state.free < live.market.scale and (slots := unposted_slots(live.market, account)):
                lines.append(
                    f"Past slots that still wait for readings: {slots:,}. "
                    "An empty account gets no share of its neighbours' energy in them."
                )
        report(json, facts, *lines, "This payment is complete: the same command would now make a new one.")
        sys.stdout.flush()  # The journal goes next, and the user must have the result by then.

    return Payer(live.market, live.sender, journals_folder(), show, notify, zone)
