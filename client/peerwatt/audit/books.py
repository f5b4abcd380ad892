"""Checking a monthly market's books, line by line, against its audited history."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from peerwatt.audit.audit import NO_BOOKS, Examination
from peerwatt.audit.findings import Finding
from peerwatt.audit.months import ClosedMonths
from peerwatt.chain.closes import PostedClose
from peerwatt.closing.accounts import Close, Part, Span, hash_lines, hash_table
from peerwatt.closing.books import Books
from peerwatt.closing.sheets import EXPORT_PRICE, IMPORT_PRICE, Figures, Sheet, share_out
from peerwatt.errors import InputError


def check_books(examination: Examination, books: Books) -> None:
    """Adds to the examination what the books show of each close that is applied or waiting."""
    replay = examination.replay
    if replay is None or not replay.state.terms.monthly:
        return
    auditor = _Auditor(examination, books)
    for posted in replay.closes.posted:
        if not posted.is_withdrawn:
            try:
                faults = list(auditor.check(posted))
            except InputError as error:
                faults = [str(error)]
            name = f"close {posted.proposal.nonce}"
            examination.findings += [Finding(None, "WrongBooks", f"in {name}, {fault}") for fault in faults]
    examination.unchecked.remove(NO_BOOKS)
    examination.unchecked.append("The books' readings, allocations and returned debits are taken as given.")
    if auditor.lacking:
        examination.unchecked.append(f"The books lack the lines of {', '.join(auditor.lacking)}.")


class _Auditor:
    def __init__(self, examination: Examination, books: Books) -> None:
        self._examination, self._books = examination, books
        self.lacking: list[str] = []
        self._charged: dict[int, dict[str, Figures]] = {}
        """For each span's first slot, the figures that each key's household was last charged."""

    def check(self, posted: PostedClose) -> Iterator[str]:
        # A new one for each close, since it keeps all the trades that it reads.
        proposal, months = posted.proposal, ClosedMonths(self._examination)
        if (close := self._books.find(proposal.digest)) is None:
            self.lacking.append(f"close {proposal.nonce}")
            self._charged.clear()  # It may have corrected any of them.
            return
        if not close.gives(proposal, months.terms):
            yield "the amounts on the chain are not those of the books"
        for span in close.heading.spans:
            parts = {
                account.keys: (bytes.fromhex(account.salt), part)
                for account in close.accounts
                for part in account.parts
                if part.label == span.label
            }
            if sheet := self._books.sheet(close, span):
                yield from self._check_sheet(months, proposal.nonce, span, sheet)
                yield from self._check_parts(close, span, sheet, parts)
            else:
                self.lacking.append(f"{span.label} in close {proposal.nonce}")
            if span == close.span:
                self._charged.setdefault(span.first_slot, {})
            charged = self._charged.get(span.first_slot, {})
            charged.update((key, part.now) for keys, (_, part) in parts.items() for key in keys)

    def _check_sheet(self, months: ClosedMonths, nonce: int, span: Span, sheet: Sheet) -> Iterator[str]:
        inputs = sheet.inputs
        if sheet.slots != span.slots or hash_table(sheet.table).hex() != span.table:
            raise InputError(f"the totals of {span.label} are not the committed ones")
        rows = {key: row for row, household in enumerate(inputs.households) for key in household.keys}
        traded = Counter[tuple[int | None, int]]()
        for key, fills in months.traded(span.slots).items():
            for at, fill in fills.items():
                traded[rows.get(key), at] += fill.bought_wh - fill.sold_wh
        booked = {
            (row, at): int(inputs.traded_wh[row, at]) for row, at in np.argwhere(inputs.traded_wh).tolist()
        }
        if booked != {place: wh for place, wh in traded.items() if wh}:
            yield f"the trades of {span.label} are not the chain's"
        prices = sheet.table[[EXPORT_PRICE, IMPORT_PRICE]]
        if (
            not np.array_equal(prices, months.prices(nonce, span.slots))
            or sheet.fee_bps != months.terms.fee_bps
        ):
            yield f"the prices or the fee of {span.label} are not the chain's"
        is_signed = inputs.metered_wh[:, 0].min(initial=0) >= 0 >= inputs.metered_wh[:, 1].max(initial=0)
        if not is_signed or not np.array_equal(
            share_out(span.label, span.first_slot, sheet.fee_bps, inputs).results, sheet.results
        ):
            yield f"the shares of {span.label} do not follow from its readings"

    def _check_parts(
        self, close: Close, span: Span, sheet: Sheet, parts: dict[tuple[str, ...], tuple[bytes, Part]]
    ) -> Iterator[str]:
        charged = {} if span == close.span else self._charged.get(span.first_slot)
        for keys in parts.keys() - {household.keys for household in sheet.inputs.households}:
            yield f"{keys[-1]} is charged for {span.label}, and has no lines in it"
        for row, (_, keys) in enumerate(sheet.inputs.households):
            lines, (salt, part) = sheet.lines(row), parts.get(keys, (b"", None))
            now = lines.figures(sheet.rates, close.heading.places)
            if part and (part.now != now or hash_lines(salt, lines).hex() != part.lines):
                yield f"the account of {keys[-1]} does not follow from its lines of {span.label}"
            if charged is not None:
                before = next((charged[key] for key in reversed(keys) if key in charged), Figures())
                if (part.before if part else now).money != before.money:
                    yield f"{keys[-1]} is not charged the difference from what it had paid for {span.label}"
