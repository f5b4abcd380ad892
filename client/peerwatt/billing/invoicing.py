"""From an applied close to its month's bills, and to the folder that holds them."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import date, datetime, timedelta
from itertools import count
from pathlib import Path

from peerwatt.billing import papers, sepa
from peerwatt.billing.accounts import Account
from peerwatt.billing.documents import Bill, Document, Kind, Line, Method, Run, payment_reference
from peerwatt.billing.treasury import Treasury
from peerwatt.closing import accounts as closing
from peerwatt.community.parties import Customer, Issuer
from peerwatt.errors import InputError
from peerwatt.files.output import write_text
from peerwatt.market.monthly import currency_places, round_money

DAYS_TO_PAY = 14
"""Also the notice that the SEPA scheme asks for before a debit, unless another is agreed."""


def close_to_bill(treasury: Treasury, month: str) -> closing.Close:
    """The month's close, if it is the next to be billed. Numbers follow from the closes in their order."""
    waiting = [
        treasury.books.find(one.proposal.digest) for one in treasury.closes[len(treasury.accounts.runs) :]
    ]
    if waiting and waiting[0] is None:
        raise InputError("lacks the next close to be billed: restore it from a backup", treasury.books.path)
    labels = [close.span.label for close in waiting if close]
    if month not in labels:
        raise InputError(f"{month} has no applied close yet: run `peerwatt close --month {month}` first")
    if month != labels[0] or waiting[0] is None:
        raise InputError(f"numbers run without gaps, so run `peerwatt invoice --month {labels[0]}` first")
    return waiting[0]


def draw_up(
    treasury: Treasury, close: closing.Close, issuer: Issuer, customers: Mapping[str, Customer], issued: date
) -> Run:
    folder, accounts, month = treasury.folder, treasury.accounts, close.span.label
    start, end = (
        slot * treasury.market.timing.slot_seconds for slot in (close.span.first_slot, close.span.end_slot)
    )
    first_day, last_day = (datetime.fromtimestamp(time, folder.zone).date() for time in (start, end - 1))
    used = sum(
        len(bill.documents) for run in accounts.runs if run.month[:4] == month[:4] for bill in run.bills
    )
    numbers = (f"{month[:4]}-{number:04}" for number in count(used + 1))
    run = Run(
        *(month, treasury.market.address, close.digest.hex(), folder.name, folder.currency, issuer),
        *(first_day, last_day, issued, issued + timedelta(DAYS_TO_PAY), ()),
    )
    figures: dict[str, list[closing.Account]] = {}
    for one in close.accounts:
        figures.setdefault(accounts.household(one.address), []).append(one)
    bills, seen = [], set()
    for seat, (key, _) in enumerate(treasury.closes[len(accounts.runs)].proposal.entries[2:], 1):
        if (household := accounts.household(key)) in seen:
            continue
        seen.add(household)
        own, rows = figures.get(household, []), treasury.register.named(household)
        customer, account = customers.get(household, Customer()), accounts.of[household]
        is_member = any(row.overlaps(start, end) for row in rows)
        fee = issuer.monthly_fee * (is_member and any(one.own for one in own))
        documents = []
        rates: dict[Kind, int] = {"invoice": issuer.vat_percent, "credit_note": customer.vat_percent}
        for kind, rate in rates.items():
            lines = [line for one in own for line in _lines(one, kind, rate, account, treasury)]
            lines += [Line("monthly_fee", fee, rate)] if fee and kind == "invoice" else []
            if any(line.net for line in lines):
                documents.append(Document(kind, next(numbers), rate, tuple(lines)))
        name = rows[-1].name if rows else own[0].name if own else key
        bill = Bill(name, key, customer, payment_reference(month, seat), tuple(documents))
        bill = _with_payment(bill, account, treasury.left_by_market(household, len(accounts.runs) + 1))
        if bill.documents or bill.due or bill.settled:
            bills.append(replace(bill, method=_method(run, bill)))
    return replace(run, bills=tuple(bills))


def contents(run: Run) -> dict[str, str]:
    """The text of each page and of each file for the bank, by its name."""
    texts = {name: papers.render_page(run, bill, document) for name, bill, document in papers.pages(run)}
    return texts | {
        name: sepa.bank_file(run, method) for method, name in sepa.FILES.items() if run.ordered(method)
    }


def write_missing(path: Path, run: Run, texts: Mapping[str, str]) -> None:
    """Writes the month's files that are not there. One that is there has been issued, and stays as it is."""
    for name, text in texts.items():
        if not (path / name).exists():
            write_text(path / name, text, private=True)
    if not (path / "bookkeeper.csv").exists():
        papers.write_table(path / "bookkeeper.csv", run)


def _lines(
    own: closing.Account, kind: Kind, rate: int, account: Account, treasury: Treasury
) -> Iterator[Line]:
    """Trades were paid at once, but are energy bought and sold like the rest."""

    def cents(amount: int) -> int:
        return round_money(amount, currency_places(treasury.folder.currency)) // treasury.cent

    buys = kind == "invoice"
    if own.own:
        now = own.own.now
        net = cents(now.bought + own.trades.paid if buys else now.sold + own.trades.received)
        if (wh := now.shared_in_wh if buys else now.shared_out_wh) or net:
            yield Line("bought" if buys else "sold", net, rate, wh)
        if buys and now.fee:
            yield Line("grid_fee", cents(now.fee), rate)
    for part in own.corrections:
        change = part.change
        if net := cents(change.bought + change.fee if buys else change.sold):
            issued = (one for run, bill in account.bills if run.month == part.label for one in bill.documents)
            old = next((one for one in issued if one.kind == kind), Document(kind, "", rate, ()))
            wh = change.shared_in_wh if buys else change.shared_out_wh
            yield Line("correction", net, old.rate, wh, part.label, old.number, part.reasons)


def _with_payment(bill: Bill, account: Account, left_by_market: int) -> Bill:
    fees, ordered = sum(document.fees for document in bill.documents), account.under_way
    previous, under_way = account.billed - account.paid, sum(one.due for one in ordered)
    total = left_by_market + account.fees_billed + fees - account.paid
    # A credit pays for energy first, like any payment, and then for VAT and fees.
    payouts = sum(min(one.due, 0) for one in ordered)
    fees_open = max(0, min(account.fees_open + fees, total - payouts))
    return replace(
        bill,
        previous=previous,
        settled=total - previous - bill.added,
        under_way=under_way,
        fees_added=fees_open - account.fees_open,
        fees_due=max(0, min(fees_open - sum(one.fees_due for one in ordered), total - under_way)),
    )


def _method(run: Run, bill: Bill) -> Method:
    customer, is_sepa = bill.customer, run.currency == "EUR"
    if bill.due <= 0:
        return "none" if not bill.due else "payout" if is_sepa and customer.iban else "held"
    if not (is_sepa and customer.mandate and customer.mandate_date and customer.mandate_date <= run.due_date):
        return "transfer"
    if not run.issuer.creditor_id:
        raise InputError(f"{bill.name} has a mandate, so [billing] in peerwatt.toml needs a creditor_id")
    return "debit"
