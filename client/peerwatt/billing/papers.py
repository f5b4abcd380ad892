"""What a month's folder holds for people: a page for each document, and the bookkeeper's table."""

from collections.abc import Iterator
from datetime import date
from importlib.resources import files
from pathlib import Path

from peerwatt.billing.documents import Bill, Document, Run, cent_of, plain_amount
from peerwatt.billing.sepa import payment_code
from peerwatt.files.output import write_csv
from peerwatt.languages import Language
from peerwatt.market.units import format_decimal, format_kwh
from peerwatt.report.statement import page_names, render_letter

TABLE_COLUMNS = (
    *("number", "kind", "date", "month", "name", "currency", "vat_percent", "kwh", "energy", "monthly_fee"),
    *("net", "vat", "gross", "corrects", "reference", "method", "due", "due_date"),
)


def pages(run: Run) -> Iterator[tuple[str, Bill, Document | None]]:
    """Each page's file name and content. A bill without a document still tells of its payment."""
    names = page_names([bill.name for bill in run.bills], [bill.address for bill in run.bills])
    for name, bill in zip(names, run.bills, strict=True):
        for document in bill.documents:
            yield f"{document.number}-{name}", bill, document
        if not bill.documents and bill.due:
            yield f"notice-{name}", bill, None


def render_page(run: Run, bill: Bill, document: Document | None) -> str:
    """The payment is on a household's first page alone, so that nobody makes it twice."""
    t, assets = Language(bill.customer.language or run.issuer.language), files(__package__) / "assets"
    has_payment = document is None or document == bill.documents[0]
    has_code = has_payment and bill.method == "transfer" and run.currency == "EUR"
    return render_letter(
        (assets / "document.html").read_text(encoding="utf-8"),
        t,
        run.currency,
        more_style=(assets / "document.css").read_text(encoding="utf-8"),
        run=run,
        bill=bill,
        document=document,
        has_payment=has_payment,
        code=payment_code(run, bill) if has_code else None,
        cent=cent_of(run.currency),
        percent=lambda rate: t("percent", rate=t.number(format_decimal(rate, 2))),
        month=lambda month: t.month(date.fromisoformat(f"{month}-01")),
    )


def write_table(path: Path, run: Run) -> None:
    """A row for each document and rate. A credit note's amounts are negative, so that columns add up."""
    rows = [row for bill in run.bills for row in _rows(run, bill)]
    write_csv(path, TABLE_COLUMNS, ([row.get(column, "") for column in TABLE_COLUMNS] for row in rows))


def _rows(run: Run, bill: Bill) -> list[dict[str, object]]:
    rows: list[dict[str, object]] = []
    for document in bill.documents:
        for rate, net, vat in document.by_rate:
            lines = [line for line in document.lines if line.rate == rate]
            fee = sum(line.net for line in lines if line.item == "monthly_fee")
            amounts = {"energy": net - fee, "monthly_fee": fee, "net": net, "vat": vat, "gross": net + vat}
            rows.append(
                {
                    "number": document.number,
                    "kind": document.kind,
                    "vat_percent": format_decimal(rate, 2),
                    "kwh": format_kwh(document.sign * sum(line.wh or 0 for line in lines)),
                    "corrects": " ".join(line.corrects for line in lines if line.corrects),
                    **{key: plain_amount(document.sign * one, run.currency) for key, one in amounts.items()},
                }
            )
    rows = rows or [{"kind": "notice"} for _ in range(bool(bill.due))]
    for row in rows[:1]:
        row |= {"method": bill.method, "due": plain_amount(bill.due, run.currency), "due_date": run.due_date}
    facts = {"date": run.issued, "month": run.month, "name": bill.name, "currency": run.currency}
    return [row | facts | {"reference": bill.reference} for row in rows]
