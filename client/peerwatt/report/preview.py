"""A close as the treasurer sees it before agreeing: each member beside the month before."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from peerwatt.closing.accounts import Account
from peerwatt.report.blocks import Headline, TableBlock
from peerwatt.report.numbers import show_kwh, show_money

_HEADER = (
    "Member",
    "Import",
    "before",
    "Export",
    "before",
    "Shared in",
    "Shared out",
    "Correction",
    "Pays",
    "before",
)


@dataclass(frozen=True)
class Preview:
    title: str
    currency: str
    places: int
    accounts: Sequence[Account]
    last_accounts: Sequence[Account]
    problems: Sequence[str]
    notes: Sequence[str]

    @property
    def title_line(self) -> str:
        return f"{self.title}, in kWh and {self.currency}" + ", beside the month before" * bool(
            self.last_accounts
        )

    def table(self, *, narrow: bool = False) -> tuple[Sequence[str], list[list[str]]]:
        """The header and the rows. A `narrow` table fits a terminal, and leaves out the shared energy."""
        last = {key: account for account in self.last_accounts for key in account.keys}
        rows = []
        for account in self.accounts:
            now = self._cells(account)
            before = self._cells(next((last[key] for key in account.keys if key in last), None))
            correction = show_money(account.correction, self.places) if account.corrections else ""
            rows.append(
                [account.name, now[0], before[0], now[1], before[1], *now[2:4], correction, now[4], before[4]]
            )
        hidden = ("before",) * (not last) + ("Shared in", "Shared out") * narrow
        shown = [at for at, name in enumerate(_HEADER) if name not in hidden]
        header, *cells = ([row[at] for at in shown] for row in (_HEADER, *rows))
        return header, cells

    def write(self, path: Path, status: str) -> None:
        from peerwatt.report.page import MAX_ROWS, write_page

        detail = "Nothing has been sent." if status == "draft" else f"This close is {status}."
        headline = Headline(
            self.title, detail, "bad" if self.problems else "neutral", (), self.problems, self.notes
        )
        header, rows = self.table()
        note = (
            "A negative amount is paid to the member. What it pays includes the correction of earlier months."
        )
        tables = [
            TableBlock(self.title_line, header, rows[at : at + MAX_ROWS], note)
            for at in range(0, len(rows), MAX_ROWS)
        ]
        write_page(path, "Preview of a close", headline, tables)

    def _cells(self, account: Account | None) -> list[str]:
        if account is None:
            return [""] * 5
        energy = [show_kwh(wh, 1) for wh in account.own.now[:4]] if account.own else [""] * 4
        return [*energy, show_money(account.amount, self.places)]
