"""Statements of a monthly market with traders: honest ones pass, and every change or lie is found."""

import gzip
import json
import re
import unicodedata
import zlib
from base64 import b64decode
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, date
from html import unescape

import numpy as np
import pytest

from peerwatt import languages
from peerwatt.actions.verification import verify_page
from peerwatt.audit.audit import examine_record
from peerwatt.audit.months import ClosedMonths
from peerwatt.chain.closes import apply_close
from peerwatt.chain.record import Record, Snapshot, open_record
from peerwatt.closing import excerpts
from peerwatt.closing.accounts import Claim, Revision, Trades, draw_up
from peerwatt.closing.books import Books
from peerwatt.closing.sheets import READ, UNREAD, Household, Inputs, share_out
from peerwatt.files.clock import Month
from peerwatt.market.closes import Entry
from peerwatt.market.units import parse_money
from peerwatt.report import statement as pages
from peerwatt.report.figures import with_data, without_data
from tests.support import cast
from tests.support.browser import PHONE, chromium, visit
from tests.support.cast import ADMIN, ANN, BOB, CAT, COIN, GRID, KEYS, METER, RELAY, RESERVE, buy, sell
from tests.support.evm import running_evm
from tests.support.rig import Rig
from tests.support.shared import ROOT

HOUR, FEE_BPS = 3600, 200
HOMES = [Household("Ann <i>7</i>", (ANN,)), Household("Bob", (BOB,)), Household("Cat", (CAT,))]
TRADED = Trades(wh := 60_000, 0, paid := wh * cast.rate(15), 0), Trades(0, wh, 0, paid)


class Town:
    """Began four hours before a month's end. Ann sold Bob 60 kWh for the third, and Cat never orders."""

    def __init__(self, evm, folder):
        self.first = Month.at(evm.now + cast.DAY, UTC)
        self.second = Month.at(self.first.end, UTC)
        evm.skip_to(self.first.end - 4 * HOUR)
        self.rig = rig = Rig(evm, settlement="monthly", fee_bps=FEE_BPS, members=(ANN, BOB), funds=50 * COIN)
        rig.admit(CAT)
        rig.trade({ANN: sell(60_000, 12), BOB: buy(60_000, 18)})
        self.folder, self.books, self.start = (
            folder,
            Books(folder / "books"),
            rig.market.close_terms.first_slot,
        )
        self.traded_at = rig.slot - self.start
        evm.skip_to(self.first.end)

    def sheet(self, bobs_wh=80_000, band=cast.BAND):
        """The worked example of the protocol, times a hundred, in every slot. Cat lacks her first reading."""
        inputs = Inputs.blank(HOMES, [band] * (self.first.end // HOUR - self.start))
        inputs.metered_wh[:] = np.array([[20_000, -80_000], [bobs_wh, 0], [60_000, 0]])[..., None]
        inputs.traded_wh[:2, self.traded_at] = -60_000, 60_000
        inputs.states[:], inputs.states[2, 0], inputs.metered_wh[2, :, 0] = READ, UNREAD, 0
        return share_out(str(self.first), self.start, FEE_BPS, inputs)

    def propose(self, sheet, revisions=(), claims=(), moved=0):
        """Bob is asked for `moved` more than the books have."""
        market = self.rig.market
        trades = {HOMES[1]: TRADED[0], HOMES[0]: TRADED[1]} if sheet.label == str(self.first) else {}
        nonce = market.latest_close().nonce + 1
        close = draw_up(
            market, nonce, 2, b"", sheet, revisions, claims, lambda one: trades.get(one, Trades())
        )
        self.books.save(close, [*(one.sheet for one in revisions), sheet])
        proposal, shift = close.proposal(GRID, RESERVE, self.rig.seats), {BOB: moved, RESERVE: -moved}
        entries = [Entry(key, amount + shift.get(key, 0)) for key, amount in proposal.entries]
        market.propose(self.rig.by(RELAY), KEYS[METER], proposal._replace(entries=entries))
        return close

    def correct(self, old, new, before=None):
        """Proposes the second month, in which only Ann and Bob are left, and nothing flows."""
        self.rig.evm.skip_to(max(self.second.end, self.rig.evm.now))
        inputs = Inputs.blank(HOMES[:2], [cast.BAND] * ((self.second.end - self.second.start) // HOUR))
        before = before or [old.lines(row).figures(old.rates, 2) for row in range(3)]
        revision = Revision(new, before, [("others",), ("readings",), ("others",)])
        claim = Claim(id="1", address=CAT, amount=3 * COIN, reason="Returned debit </script> 2")
        sheet = share_out(str(self.second), self.second.start // HOUR, FEE_BPS, inputs)
        return self.propose(sheet, [revision], [(HOMES[2], claim)])

    def apply(self):
        self.rig.advance(100 * COIN)
        self.rig.pass_notice()
        apply_close(self.rig.market, self.rig.by(RELAY))

    def record(self):
        market = self.rig.market
        closing = Snapshot.read(market, [*self.rig.seats, *market.terms.service_accounts.values()], None)
        return Record(
            market.node.chain_id, market.address, market.node.logs(market.address, 0, closing.block), closing
        )

    @contextmanager
    def months(self):
        with examine_record(self.record()) as examination:
            assert examination.findings == []
            yield ClosedMonths(examination)

    def page(self, close, row, language="en"):
        nonce = close.heading.nonce
        with self.months() as months:
            status = "final" if months.status(nonce) == "applied" else "proposed"
            labels = {"community": "Elm", "currency": "EUR", "zone": "UTC", "language": language}
            excerpt = excerpts.Excerpts(self.books, close, months.posted).of(
                close.accounts[row], status=status, **labels
            )
            path = self.folder / f"{nonce}-{row}-{status}-{language}.html"
            pages.write_close_page(path, months.statement(excerpt))
        return path

    def verify(self, page):
        with self.months() as months:
            return verify_page(page, months)


@pytest.fixture(scope="module")
def evm():
    with running_evm() as evm:
        yield evm


@pytest.fixture
def town(evm, tmp_path):
    with evm.undone():  # Otherwise the tests that ran before would decide which month it is.
        yield Town(evm, tmp_path)


@pytest.fixture(scope="module")
def corrected(evm, tmp_path_factory):
    """Bob's first readings were three times too high, and the next close put that right."""
    with evm.undone():
        town = Town(evm, tmp_path_factory.mktemp("corrected"))
        town.one = town.propose(wrong := town.sheet(240_000))
        town.apply()
        town.two = town.correct(wrong, town.sheet())
        town.apply()
        record = town.record()
    town.record = lambda: record
    return town


def rules(verdict):
    return {finding.rule for finding in verdict.findings}


def text_of(page):
    return " ".join(unescape(re.sub("<[^>]*>", " ", without_data(page.read_text())[0])).split())


def test_the_figures_are_those_of_the_worked_example(town):
    close = town.propose(town.sheet())
    town.apply()
    bob, cat = (town.verify(town.page(close, row)) for row in (1, 2))
    assert (bob.findings, cat.findings, bob.status) == ([], [], "applied")
    # Bob gets 64 kWh while Cat has no reading, and then 40 kWh three times. His auction cost 9.
    assert bob.statement.account.amount == parse_money("9.60") + 2 * parse_money("6") - parse_money("4.20")
    assert bob.statement.saving == parse_money("36.80") - bob.statement.account.amount - 9 * COIN
    assert "Bought from neighbours 60.000 9.00" in text_of(bob.page)
    assert "Paid from your balance 17.40 Left to pay 0.00 Your balance then 23.60" in text_of(bob.page)
    assert (
        "Paid from your balance 0.00 Left to pay 14.40 Your balance then 0.00 All that you owed then 14.40"
        in text_of(cat.page)
    )
    assert "A reading is lacking for 1 slot" in text_of(cat.page)


def test_savings_with_their_corrections_are_those_of_the_true_readings(corrected, town):
    close = town.propose(town.sheet())
    for row in range(3):
        true = town.verify(town.page(close, row)).statement
        first, second = (corrected.verify(corrected.page(one, row)) for one in (corrected.one, corrected.two))
        assert first.findings == second.findings == []
        assert first.statement.saving != true.saving == first.statement.saving_now
        assert first.statement.saving + second.statement.saving == true.saving
        assert (
            f"settled in your statement for {languages.Language().month(_day(corrected.second))}"
            in text_of(first.page)
        )
        assert f"Correction for {languages.Language().month(_day(corrected.first))}" in text_of(second.page)
    assert "Other members' figures were revised" in text_of(second.page)
    assert "Other charge Returned debit </script> 2 3.00" in text_of(second.page)


def test_a_returned_debit_and_the_amount_before_vat_are_in_the_members_language(town):
    claim = Claim(id="1", address=CAT, amount=3 * COIN, reason="returned debit")
    page = town.verify(town.page(town.propose(town.sheet(), claims=[(HOMES[2], claim)]), 2, "de"))
    assert page.findings == []
    assert "Rücklastschrift 3,00" in text_of(page.page) and "Sie zahlen, vor USt." in text_of(page.page)
    assert "returned debit" not in text_of(page.page)


def _day(month):
    return date(month.year, month.number, 1)


def test_a_page_is_private_and_has_nothing_of_another_member(corrected):
    page = corrected.page(corrected.two, 1)
    others = [one for close in (corrected.one, corrected.two) for one in close.accounts if one.name != "Bob"]
    secrets = [text for one in others for text in (one.salt, one.address, one.parts[0].lines, f'"{one.name}')]
    assert not [text for text in secrets if text in page.read_text()]
    assert page.stat().st_mode & 0o777 == 0o600


def changed_numbers(text, skipped="^$"):
    """The text with the last digit of each number changed, in turn."""
    for number in re.finditer(r"[0-9]+", re.sub(skipped, lambda one: " " * len(one[0]), text)):
        at = number.end() - 1
        yield at, f"{text[:at]}{(int(text[at]) + 1) % 10}{text[at + 1 :]}"


@pytest.mark.parametrize(("close", "row", "language"), [("one", 0, "en"), ("two", 2, "fr")])
def test_changing_any_number_fails_even_with_a_new_checksum(corrected, close, row, language):
    path = corrected.page(getattr(corrected, close), row, language)
    text = path.read_text()
    page, data, _ = without_data(text)
    forged = list(changed_numbers(text)) if close == "one" else []
    # An apostrophe's entity and the style's hash are no figures. Packed ones have the next test.
    forged += [(at, with_data(new, data)) for at, new in changed_numbers(page, "&#39;|sha256-.{44}")]
    forged += [(at, with_data(page, new)) for at, new in changed_numbers(data, '"eF[^"]*"')]
    assert len(forged) > 300
    with corrected.months() as months:
        assert verify_page(path, months).findings == []
        for at, new in forged:
            path.write_text(new)
            assert verify_page(path, months).findings, at


def test_changing_any_packed_figure_fails_though_the_page_is_made_again_from_it(corrected):
    path = corrected.page(corrected.one, 0)
    data = without_data(path.read_text())[1]
    with corrected.months() as months:
        for packed in re.findall(r'"(eF[\w+/=]*)"', data):
            raw = zlib.decompress(b64decode(packed))
            for at in range(3, len(raw), 4):
                new = excerpts._pack(raw[:at] + bytes([raw[at] ^ 1]) + raw[at + 1 :])
                excerpt = excerpts.Excerpt.parse(data.replace(packed, new))
                path.write_text(with_data(pages.render_close(months.statement(excerpt)), excerpt.as_json()))
                assert "NotCommitted" in rules(verify_page(path, months))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("<dd>", "<dd>-"),
        ("<dd>", "<dd hidden>"),
        (" EUR</dd>", " CHF</dd>"),
        ("Your energy", "Your energy 9"),
        ("Your energy", "Your energy &#57;"),
        ("Your energy", "Your energy ½"),
        ("Your energy", "Your energy \u202e"),
        ("Your energy", "Your energy <!--"),
        ("<time>", "<time>Not "),
        ("</style>", "dd::before{content:'-'}</style>"),
        ("</main>", "<script>alert()</script></main>"),
        ("<h1>Bob", "<h1>Rob"),
    ],
)
def test_a_figure_cannot_be_added_hidden_or_disguised(corrected, old, new):
    path = corrected.page(corrected.one, 1)
    page, data, _ = without_data(path.read_text())
    path.write_text(with_data(page.replace(old, new, 1), data))
    assert rules(corrected.verify(path)) == {"Altered"}


def test_other_words_pass_only_if_the_page_was_written_with_them(corrected, monkeypatch):
    path = corrected.page(corrected.one, 1)
    edited = path.with_name("edited.html")
    edited.write_text(path.read_text().replace("Your energy", "Your loss"))
    assert rules(corrected.verify(edited)) == {"Altered"}
    words = {
        key: f"Now {text}" if isinstance(text, str) else text for key, text in languages._words("en").items()
    }
    monkeypatch.setattr(pages._language("en"), "_words", words)
    verdict = corrected.verify(path)
    assert verdict.findings == [] and "only its figures were checked" in verdict.notes[0]


@pytest.mark.parametrize(("ending", "encoding"), [("\r\n", "utf-8-sig"), ("\r", "utf-8"), (" \n", "utf-16")])
def test_a_page_that_was_saved_again_passes(corrected, ending, encoding):
    path = corrected.page(corrected.one, 0, "fr")
    text = unicodedata.normalize("NFD", path.read_text()).replace("utf-8", encoding.removesuffix("-sig"))
    path.write_bytes(f"{text}\n".replace("\n", ending).encode(encoding))
    verdict = corrected.verify(path)
    assert verdict.findings == [] and not any("words" in note for note in verdict.notes)


def test_a_proposal_passes_while_it_waits_and_once_applied_but_not_once_it_is_void(town):
    cancelled = town.page(town.propose(town.sheet()), 1)
    assert "Proposed. No money has moved yet" in text_of(cancelled) and "Left to pay" not in text_of(
        cancelled
    )
    assert (town.verify(cancelled).status, town.verify(cancelled).findings) == ("waiting", [])
    town.rig.send(ADMIN, "cancel", 1)
    replaced = town.page(town.propose(town.sheet()), 1)
    lapsed = town.page(town.propose(town.sheet()), 1)
    town.rig.evm.skip_to(town.rig.evm.now + 38 * cast.DAY)
    town.rig.fund(ANN, COIN)
    for page, status in ((cancelled, "cancelled"), (replaced, "replaced"), (lapsed, "lapsed")):
        assert (town.verify(page).status, rules(town.verify(page))) == (status, {"OutOfDate"})
    page = town.page(town.propose(town.sheet()), 1)
    text, data, _ = without_data(page.read_text())
    (early := town.folder / "early.html").write_text(with_data(text, data.replace('"proposed"', '"final"')))
    assert rules(town.verify(early)) == {"NotApplied"}
    town.rig.market.amend_bands(town.rig.by(ADMIN), {town.start: cast.band(5, 30)}, town.start + 1)
    town.apply()
    assert (town.verify(page).status, town.verify(page).findings) == ("applied", [])


def test_a_treasurer_who_commits_to_a_lie_is_found(town):
    def found(sheet, **how):
        return rules(town.verify(town.page(town.propose(sheet, **how), 1)))

    def with_more(figures, wh):
        sheet = town.sheet()
        sheet.results[1, figures, 0, 3] += wh
        return sheet

    assert found(town.sheet(), moved=COIN // 100) == {"WrongAmount"}
    assert found(town.sheet(band=cast.band(10, 21))) == {"WrongPrices"}
    for figures in ([0, 2], [1], [2]):
        assert found(with_more(figures, 2)) == {"WrongShare"}
    (untraded := town.sheet().inputs).traded_wh[:] = 0
    assert found(share_out(str(town.first), town.start, FEE_BPS, untraded)) == {"WrongTrades"}
    free = town.propose(replace(town.sheet(), fee_bps=2_000))
    assert rules(town.verify(town.page(free, 0))) == {"WrongAmount"}
    town.rig.market.amend_bands(town.rig.by(ADMIN), {town.start: cast.band(5, 30)}, town.start + 1)
    assert found(town.sheet()) == {"WrongPrices"}


def test_a_correction_must_start_from_what_was_charged(town):
    town.propose(wrong := town.sheet(240_000))
    town.apply()
    path = town.page(town.correct(town.sheet(160_000), town.sheet()), 1)
    assert rules(town.verify(path)) == {"WrongCorrection"}
    path = town.page(town.correct(wrong, town.sheet()), 1)
    assert town.verify(path).findings == []
    page, data, _ = without_data(path.read_text())
    data = json.loads(data)
    path.write_text(with_data(page, json.dumps(data | {"closes": data["closes"][1:]})))
    assert "Incomplete" in rules(town.verify(path))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda page, data: page.encode(), "not a statement"),
        (lambda page, data: b"\0\1\2" * 9, "zero byte|text"),
        (lambda page, data: gzip.compress(b" " * 31_000_000, 1), "limit of 30 MB"),
        (lambda page, data: with_data(page, "[" * 100_000).encode(), "damaged"),
        (
            lambda page, data: with_data(page, data.replace('"version":1', '"version":2')).encode(),
            "later Peerwatt",
        ),
        (lambda page, data: with_data(page, data.replace('"UTC"', '"../x"')).encode(), "not a zone"),
        (lambda page, data: with_data(page, data.replace('"en"', '"../x"')).encode(), "language"),
        (
            lambda page, data: with_data(
                page, re.sub('"eF[^"]*', '"' + excerpts._pack(bytes(10**7)), data)
            ).encode(),
            "damaged",
        ),
    ],
)
def test_a_page_that_cannot_be_read_fails_with_its_cause(corrected, change, cause):
    path = corrected.page(corrected.one, 1)
    path.write_bytes(change(*without_data(path.read_text())[:2]))
    (finding,) = corrected.verify(path).findings
    assert finding.rule == "Unreadable" and re.search(cause, finding.detail)


def test_a_page_fits_a_phone_and_prints_on_one_sheet(corrected):
    with chromium() as browser:
        for language in languages.codes():
            with visit(browser, corrected.page(corrected.two, 1, language).as_uri(), PHONE) as seen:
                assert len(re.findall(rb"/Type /Page\b(?!s)", seen.page.pdf(format="A4"))) == 1
                seen.page.click("summary")
                assert seen.page.evaluate("document.documentElement.scrollWidth") == PHONE["width"]
                assert seen.errors == seen.requests == []


@pytest.mark.parametrize("version", range(1, excerpts.VERSION + 1))
def test_the_pages_that_members_have_kept_still_pass(version):
    """Never make these again. After a change to statement.css, add its old hash to report/figures.py."""
    folder = ROOT / "tests" / "data" / "statements" / str(version)
    with examine_record(open_record(folder / "record.json")) as examination:
        months = ClosedMonths(examination)
        assert [verify_page(page, months).findings for page in folder.glob("*.html.gz")] == [[]] * 9
