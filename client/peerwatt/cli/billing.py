"""`peerwatt invoice` and `peerwatt bank`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import date
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from peerwatt.cli.commands import argument, option, switch
from peerwatt.cli.live_options import FolderFlags
from peerwatt.cli.options import Json
from peerwatt.cli.output import notify, print_first_rows, print_table, report
from peerwatt.community.folder import SETTINGS_FILE, CommunityFolder
from peerwatt.errors import InputError

if TYPE_CHECKING:
    from peerwatt.billing.accounts import Account
    from peerwatt.billing.documents import Run
    from peerwatt.billing.entries import Entry
    from peerwatt.billing.matching import Matches
    from peerwatt.billing.treasury import Reconciled, Treasury
    from peerwatt.chain.market import Market
    from peerwatt.chain.sender import Sender
    from peerwatt.community.parties import Issuer

_METHODS = {
    "debit": "direct debit",
    "transfer": "transfer to us",
    "payout": "transfer by us",
    "held": "by hand",
}
_RESTORED = (
    "The chain has payments that this folder does not know, so it may be an older backup. Do not send the "
    "bank a file that it has had, and run `peerwatt bank` on every statement since that backup."
)


def invoice(
    flags: FolderFlags,
    month: Annotated[str | None, option("YYYY-MM", "The month to bill. [default: the last closed]")] = None,
    day: Annotated[str | None, option("YYYY-MM-DD", "The date of issue. [default: today]", "--date")] = None,
    json: Json = False,
) -> None:
    """Write a closed month's invoices and the files for the bank. Running it again changes nothing."""
    from peerwatt.billing import invoicing
    from peerwatt.community.parties import read_customers
    from peerwatt.files.clock import Month

    with _desk(flags) as (treasury, issuer, sign):
        folder = treasury.folder
        label = str(Month.parse(month or _last_closed(treasury), folder.zone))
        run = next((run for run in treasury.accounts.runs if run.month == label), None)
        is_new = run is None
        if treasury.is_restored:
            notify(_RESTORED)
        if run is None:
            close, customers = invoicing.close_to_bill(treasury, label), read_customers(folder)
            issued = _day(day) if day else treasury.today
            # What is withdrawn after a later close belongs to that month's bills.
            if folder.currency == "EUR" and len(treasury.closes) == len(treasury.accounts.runs) + 1:
                treasury.withdraw_credits(
                    lambda household: household in customers and bool(customers[household].iban),
                    sign,
                    notify,
                )
            run = invoicing.draw_up(treasury, close, issuer, customers, issued)
        texts = invoicing.contents(run)
        if is_new:
            treasury.accounts.issue(run)
        invoicing.write_missing(folder.invoices / label, run, texts)
        treasury.reconcile(partial(sign, "reserve"))
    _show_run(run, folder.invoices / label, is_new, json)


def bank(
    flags: FolderFlags,
    file: Annotated[Path, argument("FILE", "The bank's statement: camt.053, or a table.")],
    assign: Annotated[
        list[str] | None, option("ENTRY=NAME", "Whose payment an unmatched entry is. It can be repeated.")
    ] = None,
    dry_run: Annotated[bool, switch("--dry-run", "Show what would be booked, and stop.")] = False,
    date_order: Annotated[str | None, option("dmy|mdy|ymd", "How to read a date such as 01/02/2024.")] = None,
    decimal: Annotated[str | None, option("point|comma", "How to read a number such as 1,234.")] = None,
    encoding: Annotated[str | None, option("NAME", "The code page of a file that is not Unicode.")] = None,
    json: Json = False,
) -> None:
    """Match the bank's statement to the invoices, and book each payment once."""
    from peerwatt.billing.bank_file import read_bank_file
    from peerwatt.billing.matching import Matcher
    from peerwatt.billing.treasury import Reconciled
    from peerwatt.files.text import Spelling
    from peerwatt.meters.hints import Hints

    hints = Hints(encoding=encoding, decimal=decimal, date_order=date_order)
    spelling = Spelling(hints.encoding, hints.decimal, hints.date_order, has_flags=True)
    with _desk(flags) as (treasury, issuer, sign):
        currency = treasury.folder.currency
        entries = read_bank_file(file, issuer.iban, currency, spelling)
        assigned = dict(_assigned(text, entries, treasury) for text in assign or ())
        matches, done = Matcher(treasury.accounts, currency).match(entries, assigned), Reconciled()
        if not dry_run:
            treasury.acknowledge_bookings()
            treasury.accounts.save_payments()
            done = treasury.reconcile(partial(sign, "reserve"))
    _show_matches(matches, done, treasury, dry_run, json)


def overdue(folder: CommunityFolder, market: "Market") -> tuple[list[dict[str, str]], list[str]]:
    """Who is overdue, for a script and for a person."""
    from peerwatt.billing.documents import plain_amount
    from peerwatt.billing.treasury import Treasury

    try:
        late = list(Treasury(folder, market).overdue()) if folder.invoices.exists() else []
    except InputError as error:
        return [], [f"not known: {error}"]
    rows, lines = [], []
    for name, cents, since, is_under_way in late:
        rows.append(
            {"name": name, "amount": (amount := plain_amount(cents, folder.currency)), "since": str(since)}
        )
        note = ". No statement has shown its direct debit yet" * is_under_way
        lines.append(f"{name}, {amount} {folder.currency} since {since}{note}")
    return rows, lines


@contextmanager
def _desk(flags: FolderFlags) -> Iterator[tuple["Treasury", "Issuer", Callable[[str], "Sender"]]]:
    """The folder's accounts, for this command alone. The password is asked for once, and only if needed."""
    from peerwatt.actions.rollbacks import find_rollback
    from peerwatt.billing.treasury import Treasury
    from peerwatt.community.parties import read_issuer
    from peerwatt.files.output import exclusively
    from peerwatt.languages import require_billing_extra

    require_billing_extra("babel", "schwifty", "segno", "sepaxml")
    folder = flags.organisers_folder("billing")
    issuer = read_issuer(folder)
    if missing := [key for key in ("iban", "postal_address") if not getattr(issuer, key)]:
        raise InputError(
            f"needs the community's {' and '.join(missing)} under [billing]", folder.path / SETTINGS_FILE
        )
    deployed, market = flags.connect()
    if loss := find_rollback(deployed, market):
        raise InputError(loss)
    with exclusively(folder.books, wait_seconds=600):  # The lock that `close` holds.
        yield Treasury(folder, market), issuer, flags.senders(deployed, market)


def _last_closed(treasury: "Treasury") -> str:
    if not treasury.closes or not (close := treasury.books.find(treasury.closes[-1].proposal.digest)):
        raise InputError("the books have no applied close to bill: run `peerwatt close` first")
    return close.span.label


def _day(text: str) -> date:
    try:
        if 2000 <= (day := date.fromisoformat(text)).year < 3000:
            return day
    except ValueError:
        pass
    raise InputError(f"--date takes a day such as 2026-07-05, not {text!r}")


def _assigned(text: str, entries: "list[Entry]", treasury: "Treasury") -> "tuple[int, Account]":
    from peerwatt.community.register import name_key

    place, _, name = text.partition("=")
    if place not in {str(entry.place) for entry in entries}:
        raise InputError(f"--assign takes the number of an entry and a name, as in 7=Ann, not {text!r}")
    if not (account := treasury.accounts.of[name_key(name)]).bills:
        raise InputError(f"--assign: {name!r} is not a household that has had a bill")
    return int(place), account


def _show_run(run: "Run", path: Path, is_new: bool, json: bool) -> None:
    from peerwatt.billing.documents import plain_amount
    from peerwatt.billing.sepa import FILES

    money = partial(plain_amount, currency=run.currency)
    members = [
        {
            "name": bill.name,
            "documents": [
                {"number": one.number, "kind": one.kind, "gross": money(one.gross)} for one in bill.documents
            ],
            "due": money(bill.due),
            "method": bill.method,
            "reference": bill.reference,
        }
        for bill in run.bills
    ]
    lines = [
        f"Wrote the pages and bookkeeper.csv to {path}"
        if is_new
        else f"These were issued on {run.issued}, and are in {path}"
    ]
    files = {name: bills for method, name in FILES.items() if (bills := run.ordered(method))}
    for name, bills in files.items():
        total = f"{money(abs(sum(bill.due for bill in bills)))} {run.currency}"
        lines.append(f"Give the bank {name} once, before {run.due_date}: {len(bills):,} in all, for {total}.")
    if not json:
        rows = [
            (
                bill.name,
                " ".join(one.number for one in bill.documents),
                _METHODS.get(bill.method, ""),
                money(bill.due),
            )
            for bill in run.bills
        ]
        columns = ["name", "numbers", "paid by", f"due {run.currency}"]
        print_first_rows(f"Bills for {run.month}", columns, rows, text_columns=3)
    facts = {"month": run.month, "folder": str(path), "new": is_new, "due_date": str(run.due_date)}
    report(json, facts | {"files": list(files), "members": members}, *lines)


def _show_matches(
    matches: "Matches", done: "Reconciled", treasury: "Treasury", dry_run: bool, json: bool
) -> None:
    from peerwatt.billing.documents import plain_amount

    money = partial(plain_amount, currency=treasury.folder.currency)
    payments = [
        {
            "date": str(payment.day),
            "name": bill.name,
            "kind": "returned debit" if payment.is_return else "payment" if payment.cents > 0 else "payout",
            "amount": money(payment.cents),
            "open": money(treasury.open(treasury.accounts.household(bill.address))),
        }
        for bill, payment in matches.new
    ]
    unmatched = [
        {
            "entry": one.place,
            "date": str(one.day or ""),
            "amount": money(one.cents),
            "reason": reason,
            "text": one.excerpt,
        }
        for one, reason in matches.unmatched
    ]
    if payments and not json:
        rows = [list(one.values()) for one in payments]
        print_table("New payments", ["date", "name", "kind", "amount", "open now"], rows, text_columns=3)
    lines = [f"{len(payments):,} new, {matches.known:,} seen before, {len(unmatched):,} not matched."]
    lines += ["Entry {entry}, {date} {amount}: {reason}. {text}".format(**one) for one in unmatched]
    lines += ["If one is a member's, run this again with --assign ENTRY=NAME."] * bool(unmatched)
    lines += [f"Booked {money(done.booked)} for energy on the chain."] * bool(done.booked)
    lines += [f"The next close charges {money(done.charged)} for energy again."] * bool(done.charged)
    lines += ["This was a dry run: nothing was booked."] * dry_run
    facts = {"payments": payments, "known": matches.known, "unmatched": unmatched, "dry_run": dry_run}
    report(json, facts | {"booked": money(done.booked), "charged_again": money(done.charged)}, *lines)
