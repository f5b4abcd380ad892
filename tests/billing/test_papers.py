"""What is made from a month's bills: pages, the bookkeeper's table and the files for the bank."""

import csv
import re
from dataclasses import replace
from importlib.resources import files
from xml.etree import ElementTree

import pytest
import segno.helpers
import xmlschema

from peerwatt.billing import sepa
from peerwatt.billing.documents import Document, Line, payment_reference
from peerwatt.billing.invoicing import contents, write_missing
from peerwatt.billing.papers import pages, render_page
from tests.support.banks import OWN, june
from tests.support.browser import PHONE, chromium, visit

NAMES = ("Jürgen Weiß & Söhne", "<b>x</b>", "=1+1", "Łucja//李 " + "O'Neill" * 12)


def test_vat_is_rounded_once_for_each_rate():
    lines = (Line("bought", 1002, 2000), Line("grid_fee", 2, 2000), Line("monthly_fee", 152, 2000))
    invoice = Document("invoice", "1", 2000, (*lines, Line("correction", -25, 1000)))
    # 20% of 11.56 is 2.312, where line by line it would be 2.30. 10% of -0.25 is -0.025.
    assert invoice.by_rate == [(1000, -25, -3), (2000, 1156, 231)]
    assert (invoice.gross, invoice.fees) == (1359, 152 + 231 - 3)


def test_a_reference_has_the_check_digits_of_iso_11649():
    reference = payment_reference("2026-06", 7)
    assert reference[4:] == "2026060007" and int(f"{reference[4:]}2715{reference[2:4]}") % 97 == 1


@pytest.mark.parametrize(
    ("method", "bic", "total"),
    [("debit", "", "36.00"), ("payout", "", "10.00"), ("debit", "MARKDEF1100", "36.00")],
)
def test_a_bank_file_fits_its_schema_and_character_set_and_is_the_same_each_time(method, bic, total):
    run = june(NAMES)
    run = replace(run, issuer=replace(run.issuer, bic=bic))
    text = sepa.bank_file(run, method)
    xmlschema.validate(text, str(files("sepaxml") / "schemas" / f"{sepa.SCHEMAS[method]}.xsd"))
    root = ElementTree.fromstring(text)
    assert all(re.fullmatch(r"[A-Za-z0-9/?:().,'+ -]+", one.text) for one in root.iter() if not len(one))
    assert root.findtext(".//{*}GrpHdr/{*}CtrlSum") == total and text == sepa.bank_file(run, method)
    assert [one.text for one in root.iterfind(".//{*}EndToEndId")] == [
        one.reference for one in run.ordered(method)
    ]
    assert ("<Nm>Juergen Weiss + Soehne</Nm>" if method == "debit" else "<Nm>1+1</Nm>") in text


def test_the_code_holds_the_account_the_amount_and_the_reference():
    run = june()
    text = f"BCD\n002\n2\nSCT\n\nSonne + Soehne i\n{OWN}\nEUR36\n\n{run.bills[1].reference}"
    expected = segno.make_qr(text.encode(), error="m", boost_error=False)
    assert sepa.payment_code(run, run.bills[1]) == expected.svg_data_uri(scale=4, light="white")


def test_the_table_sums_and_keeps_names_as_text(tmp_path):
    write_missing(tmp_path, june(NAMES), {})
    with (tmp_path / "bookkeeper.csv").open(encoding="utf-8-sig") as file:
        rows = [
            (row["name"], row["net"], row["vat"], row["gross"], row["due"]) for row in csv.DictReader(file)
        ]
    assert rows[1:3] == [
        ("<b>x</b>", "30.00", "6.00", "36.00", "36.00"),
        ("'=1+1", "-10.00", "0.00", "-10.00", "-10.00"),
    ]


def test_a_file_that_was_issued_is_not_written_again(tmp_path):
    (tmp_path / "2026-0001-Ann.html").write_text("as issued")
    run = replace(june(), bills=june().bills[:2])
    write_missing(tmp_path, run, contents(run))
    assert (tmp_path / "2026-0001-Ann.html").read_text() == "as issued"
    assert {"2026-0002-Ben.html", "direct-debits.xml"} < {path.name for path in tmp_path.iterdir()}
    assert not (tmp_path / "transfers.xml").exists()


def test_pages_keep_names_as_text_fit_a_phone_and_print_on_one_sheet(tmp_path):
    with chromium() as browser:
        for language, energy in (("en", "1,080.644"), ("de", "1.080,644"), ("fr", "1\u202f080,644")):
            run = june(NAMES, language)
            for name, bill, document in list(pages(run))[:: 1 if language == "de" else 3]:
                (tmp_path / name).write_text(render_page(run, bill, document), "utf-8")
                with visit(browser, (tmp_path / name).as_uri(), PHONE) as (page, errors, requests):
                    text = page.inner_text("body")
                    assert bill.name in text and run.community in text and energy in text
                    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
                    assert page.evaluate("[...document.images].filter(one => one.naturalWidth).length") == (
                        bill.method == "transfer"
                    )
                    assert len(re.findall(rb"/Type /Page\b", page.pdf(format="A4"))) == 1
                    assert (errors, requests) == ([], []) and bill.customer.iban not in page.content()
