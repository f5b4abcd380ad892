"""The files for the bank, and the QR code that fills in a transfer."""

import re
from decimal import Decimal
from typing import Any

from peerwatt.billing.documents import Bill, Method, Run
from peerwatt.errors import InputError

FILES: dict[Method, str] = {"debit": "direct-debits.xml", "payout": "transfers.xml"}
SCHEMAS: dict[Method, str] = {"debit": "pain.008.001.08", "payout": "pain.001.001.09"}

_SPELLED = str.maketrans({"ä": "ae", "ö": "oe", "ü": "ue", "Ä": "Ae", "Ö": "Oe", "Ü": "Ue", "&": "+"})


def sepa_text(text: str, length: int) -> str:
    """`text` in the characters that every bank takes. It is never empty."""
    from text_unidecode import unidecode

    kept = re.sub(r"[^A-Za-z0-9?:().,'+-]+", " ", unidecode(text.translate(_SPELLED)))
    return kept.strip()[:length].strip() or "NOTPROVIDED"


def bank_file(run: Run, method: Method) -> str:
    """The month's direct debits or payouts, checked against their schema. A run always gives one text."""
    from sepaxml import SepaDD, SepaTransfer
    from sepaxml.validation import ValidationError, try_valid_xml

    issuer = run.issuer
    config = {"name": sepa_text(run.community, 70), "IBAN": issuer.iban, "creditor_id": issuer.creditor_id}
    config |= {"BIC": issuer.bic} if issuer.bic else {}
    writer = SepaDD if method == "debit" else SepaTransfer
    message = writer(config | {"batch": True, "currency": "EUR"}, SCHEMAS[method], clean=False)
    for bill in run.ordered(method):
        message.add_payment(_payment(run, bill))
    text: str = message.export(validate=False, pretty_print=True).decode()
    # The library draws these at random or from the clock.
    fixed = {"MsgId": run.batch(method), "PmtInfId": run.batch(method), "CreDtTm": f"{run.issued}T00:00:00"}
    for tag, value in fixed.items():
        text = re.sub(f"<{tag}>[^<]*", f"<{tag}>{value}", text)
    # The schema lets the community's bank be empty, but the scheme's rules want it said.
    text = text.replace("<FinInstnId/>", "<FinInstnId><Othr><Id>NOTPROVIDED</Id></Othr></FinInstnId>")
    try:
        try_valid_xml(text.encode(), SCHEMAS[method])
    except ValidationError:
        raise InputError(f"{FILES[method]} would not fit {SCHEMAS[method]}: check the bank details") from None
    return text


def payment_code(run: Run, bill: Bill) -> str:
    """The European Payments Council's QR code, as the address of an image."""
    from segno.helpers import make_epc_qr

    name, amount = sepa_text(run.community, 70), Decimal(bill.due).scaleb(-2)
    code = make_epc_qr(name, run.issuer.iban, amount, reference=bill.reference, bic=run.issuer.bic or None)
    return str(code.svg_data_uri(scale=4, light="white"))


def _payment(run: Run, bill: Bill) -> dict[str, Any]:
    numbers = " ".join(document.number for document in bill.documents)
    return {
        "name": sepa_text(bill.name, 70),
        "IBAN": bill.customer.iban,
        "amount": abs(bill.due),
        "endtoend_id": bill.reference,
        "description": sepa_text(f"{bill.reference} {numbers} {run.community}", 140),
        "execution_date": run.due_date,
        "collection_date": run.due_date,
        "type": "RCUR",
        "mandate_id": bill.customer.mandate,
        "mandate_date": bill.customer.mandate_date,
    }
