"""Statements as a bank would write them, and invented bills for them to pay."""

from datetime import date

from peerwatt.billing.documents import Bill, Document, Line, Run, payment_reference
from peerwatt.community.parties import Customer, Issuer, check_digits

CREDITOR_ID = "DE98ZZZ09999999999"


def iban(number):
    account = f"00000000{number:010}"
    return f"DE{check_digits(f'{account}DE')}{account}"


OWN = iban(999)


def details(reference="", amount=None, text="", account="", more=""):
    return (
        f"<TxDtls><Refs><EndToEndId>{reference or 'NOTPROVIDED'}</EndToEndId></Refs>"
        + (f'<AmtDtls><TxAmt><Amt Ccy="EUR">{amount}</Amt></TxAmt></AmtDtls>' if amount else "")
        + (f"<RltdPties><DbtrAcct><Id><IBAN>{account}</IBAN></Id></DbtrAcct></RltdPties>" if account else "")
        + f"<RmtInf><Ustrd>{text}</Ustrd></RmtInf>{more}</TxDtls>"
    )


def entry(day, amount, *parts, status="BOOK", bank_id=""):
    amount = str(amount)
    return (
        f'<Ntry><Amt Ccy="EUR">{amount.lstrip("-")}</Amt><CdtDbtInd>{"DBIT" if "-" in amount else "CRDT"}'
        f"</CdtDbtInd><Sts>{status}</Sts><BookgDt><Dt>{day}</Dt></BookgDt><AcctSvcrRef>{bank_id}</AcctSvcrRef>"
        f"<NtryDtls>{''.join(parts)}</NtryDtls></Ntry>"
    )


def camt(*entries, version=2, account=OWN):
    text = (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        f'<Document xmlns="urn:iso:std:iso:20022:tech:xsd:camt.053.001.{version:02}"><BkToCstmrStmt><Stmt>'
        f"<Acct><Id><IBAN>{account}</IBAN></Id></Acct>{''.join(entries)}</Stmt></BkToCstmrStmt></Document>"
    )
    return text.replace("<Sts>", "<Sts><Cd>").replace("</Sts>", "</Cd></Sts>") if version > 6 else text


def june(names=("Ann", "Ben", "Cleo", "Dan"), language="en"):
    """The first and the last are debited 12.00 and 24.00, the second owes 36.00, and the third gets 10.00."""
    bills = []
    methods = (("debit", 1000), ("transfer", 3000), ("payout", 1000), ("debit", 2000))
    for seat, (name, (method, net)) in enumerate(zip(names, methods, strict=True), 1):
        kind, item, rate = ("credit_note", "sold", 0) if method == "payout" else ("invoice", "bought", 2000)
        document = Document(kind, f"2026-{seat:04}", rate, (Line(item, net, rate, 1_080_644),))
        customer = Customer(iban(seat), f"M-{seat}", date(2026, 1, 15), (name, "1010 Wien"))
        bill = (name, f"0x{seat:040}", customer, payment_reference("2026-06", seat), (document,))
        bills.append(Bill(*bill, method=method, fees_added=document.fees, fees_due=document.fees))
    issuer = Issuer(OWN, CREDITOR_ID, ("Ulmenweg 1", "1010 Wien"), language=language)
    days = (date(2026, 6, 1), date(2026, 6, 30), date(2026, 7, 6), date(2026, 7, 20))
    return Run(
        "2026-06", f"0x{'cd' * 20}", "ab" * 32, "Sonne & Söhne <i>", "EUR", issuer, *days, tuple(bills)
    )
