"""The headers are those of the banks' own exports. The rows are invented."""

# ruff: noqa: E501

from datetime import date

import pytest

from peerwatt.billing.bank_file import read_bank_file
from peerwatt.errors import InputError
from peerwatt.files.text import Spelling
from tests.support.banks import OWN, camt, details, entry, iban

TABLES = {
    "Sparkasse": "Auftragskonto;Buchungstag;Valutadatum;Buchungstext;Verwendungszweck;Lastschrift Ursprungsbetrag;"
    "Beguenstigter/Zahlungspflichtiger;Betrag;Waehrung;Info\n"
    "X;20.07.26;21.07.26;GUTSCHR.;REF;;Jürgen;1234,50;EUR;Umsatz gebucht\n"
    "X;21.07.26;21.07.26;LS RUECKBELASTUNG;b;3,00;Ann;-7,00;EUR;Umsatz gebucht\n"
    "X;22.07.26;22.07.26;GUTSCHR.;c;;Ann;1,00;EUR;Umsatz vorgemerkt\n",
    "Volksbank, with S and H": "Buchungstag;Valuta;Vorgang/Verwendungszweck;Währung;Umsatz; \n"
    '20.07.2026;20.07.2026;"Gutschrift\nREF";EUR;1.234,50;H\n21.07.2026;21.07.2026;b;EUR;7,00;S\n',
    "Erste Bank": '"Buchungsdatum";"Partnername";"Partner IBAN";"Betrag";"Währung";"Buchungs-Details"\n'
    '"20.07.2026";"Ann";"";"1.234,50";"EUR";"REF"\n"21.07.2026";"Ann";"";"-7,00";"EUR";"b"\n',
    "Raiffeisen Austria": '20.07.2026;"Zahlungsreferenz: REF";20.07.2026;1234,50;EUR;20.07.2026 08:15:00:123\n'
    '21.07.2026;"b";21.07.2026;-7,00;EUR;21.07.2026 08:15:00:123\n',
    "Crédit Agricole": "Compte courant;N° 1\nSolde au 31/07/2026;9,00\n\nDate;Libellé;Débit euros;Crédit euros;\n"
    '20/07/2026;"VIR REF";;1 234,50;\n21/07/2026;"IMPAYE";7,00;;\n',
    "Caisse d'Épargne": "Date de comptabilisation;Libelle operation;Debit;Credit;Date operation;Date de valeur\n"
    "20/07/2026;REF;;+1234,50;19/07/2026;19/07/2026\n21/07/2026;b;-7,00;;19/07/2026;19/07/2026\n",
    "KBC": "Rekeningnummer;Munt;Datum;Omschrijving;Valuta;Bedrag;Saldo;credit;debet;Vrije mededeling\r"
    "X;EUR;20/07/2026;a;20/07/2026;1234,50;9,00;1234,50; ;REF\rX;EUR;21/07/2026;b;21/07/2026;-7,00;2,00; ;-7,00;\r",
    "Belfius": "Boekingsdatum vanaf;01/07/2026\nLaatste saldo;9,00 EUR\n;\n"
    "Rekening;Boekingsdatum;Valutadatum;Bedrag;Devies;Mededelingen\n"
    "X;20/07/2026;20/07/2026;1.234,50;EUR;REF\nX;21/07/2026;21/07/2026;-7,00;EUR;b\n",
    "ING Netherlands": '"Datum","Naam / Omschrijving","Code","Af Bij","Bedrag (EUR)","Mededelingen"\n'
    '"20260720","Ann","OV","Bij","1234,50","REF"\n"20260721","Ann","IC","Af","7,00","b"\n',
    "Rabobank": '"IBAN/BBAN","Munt","Datum","Rentedatum","Bedrag","Betalingskenmerk","Oorspr bedrag"\n'
    '"X","EUR","2026-07-20","2026-07-20","+1234,50","REF",""\n"X","EUR","2026-07-21","2026-07-21","-7,00","",""\n',
    "PostFinance": 'Datum von:;="01.07.2026"\n\nDatum;Avisierungstext;Gutschrift in EUR;Lastschrift in EUR\n\n'
    "20.07.2026;REF;1234.5;\n21.07.2026;b;;-7\n\nDisclaimer:\nKein Auszug vom 31.07.2026\n",
    "Swiss, with details below": "Buchungsdatum;Valuta;Buchungstext;Belastung;Gutschrift;Saldo\n"
    "20.07.2026;20.07.2026;Gutschrift;;1'234.50;9.00\n;;REF;;;\n21.07.2026;21.07.2026;b;7.00;;2.00\nUmsatztotal;;;7.00;1234.50;\n",
    "Signs behind": "Date,Text,Amount\n2026-07-20,REF,1234.50 €\n2026-07-21,b,7.00-\n",
}


@pytest.fixture
def read(tmp_path):
    def run(text, encoding="utf-8"):
        (tmp_path / "bank").write_bytes(text.encode(encoding))
        return read_bank_file(tmp_path / "bank", OWN, "EUR", Spelling())

    return run


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16"])
@pytest.mark.parametrize("bank", TABLES)
def test_banks_tables_read_alike(read, bank, encoding):
    first, second = (one for one in read(TABLES[bank], encoding) if one.day)
    assert (first.day, first.cents, second.day, second.cents) == (
        date(2026, 7, 20),
        123450,
        date(2026, 7, 21),
        -700,
    )
    assert "REF" in first.text and "REF" not in second.text and first.currency in ("", "EUR")


def test_another_currency_is_seen_in_a_heading_a_cell_or_a_column(read):
    for text in (
        "Betrag (CHF)\n2026-07-20;1,00",
        "Betrag\n2026-07-20;CHF 1,00",
        "Betrag;Währung\n2026-07-20;1,00;CHF",
    ):
        assert [(one.cents, one.currency) for one in read(f"Datum;{text}\n")] == [(100, "CHF")]


@pytest.mark.parametrize("version", range(2, 9))
def test_camt_gives_each_payment_of_a_batch_and_marks_what_is_pending(read, version):
    batch = entry("2026-07-20", "36.00", details("A", "12.00"), details("B", "24.00"))
    returned = entry(
        "2026-07-22", "-15.00", details("A", "12.00", more="<RtrInf><Rsn><Cd>AM04</Cd></Rsn></RtrInf>")
    )
    entries = read(camt(batch, returned, entry("2026-07-23", 5, status="PDNG"), version=version))
    assert [(one.place, one.day and one.day.day, one.cents, one.text) for one in entries] == [
        (1, 20, 1200, "A"),
        (2, 20, 2400, "B"),
        (3, 22, -1500, "A"),
        (4, None, 500, ""),
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (camt(account=iban(1)), "another account"),
        (camt(entry("2026-07-20", 5))[:-30], "not whole XML"),
        (camt(entry("2026-07-20", "5.001")), "entry 1: .*decimal places"),
        (camt(entry("2026-02-30", 5)), "entry 1: day"),
        (camt(entry("2026-07-20", 5, details("A", 1), details("B", 1))), "do not add up"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "DTD"),
        ("<Document/>", "not a statement"),
        ("<a>" * 2_000_001, "past the limit"),
        ("name,meter\nAnn,1\n", "columns such as Date and Amount"),
        ("Datum;Betrag\n20.07.2026;1,00\n31.02.2026;1,00\n", "line 3"),
        ("Datum;Betrag\n20.07.2026;viel\n", "line 2"),
        ("Datum;Betrag;Amount\n20.07.2026;1,00;2,00\n", "both"),
    ],
    ids=lambda text: text[:20],
)
def test_a_doubtful_file_is_refused(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)
