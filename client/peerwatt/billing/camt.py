"""A bank's statement in ISO 20022: camt.053, or the camt.054 in which some banks itemise a batch."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import date
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

from defusedxml.ElementTree import fromstring

from peerwatt.billing.entries import MAX_ENTRIES, Entry
from peerwatt.errors import InputError
from peerwatt.files.text import quote
from peerwatt.market.units import parse_decimal

_MAX_TAGS = 2_000_000
_AMOUNTS = ("Amt", "AmtDtls/TxAmt/Amt", "AmtDtls/InstdAmt/Amt")
_TEXTS = ("RltdPties//Nm", "RmtInf//*", "Refs/*", "AddtlTxInf", "RltdPties//IBAN")


def read_camt(path: Path, text: str, iban: str, places: int) -> list[Entry]:
    """The entries of the account `iban`, with one for each payment of a batch that is itemised."""
    if text.count("<") > _MAX_TAGS:
        raise InputError(f"is past the limit of {_MAX_TAGS:,} tags", path)
    try:
        root = fromstring(text.strip(), forbid_dtd=True)
    except ParseError as error:
        raise InputError(f"is not whole XML, so download it again: {error}", path) from None
    except ValueError:
        raise InputError("declares a DTD, which no bank's statement does", path) from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    statements = [*root.iterfind(".//BkToCstmrStmt/Stmt"), *root.iterfind(".//BkToCstmrDbtCdtNtfctn/Ntfctn")]
    if not statements:
        raise InputError("is XML, but not a statement in camt.053", path)
    own = [one for one in statements if _text(one, "Acct/Id/IBAN").replace(" ", "").upper() in ("", iban)]
    if not own:
        raise InputError("is the statement of another account than the one under [billing]", path)
    entries: list[Entry] = []
    for element in (entry for statement in own for entry in statement.iterfind("Ntry")):
        try:
            for entry in _entries(element, places):
                entries.append(replace(entry, place=len(entries) + 1))
        except ValueError as error:
            raise InputError(f"entry {len(entries) + 1}: {error}", path) from None
        if len(entries) > MAX_ENTRIES:
            raise InputError(f"is past the limit of {MAX_ENTRIES:,} entries", path)
    return entries


def _entries(entry: Element, places: int) -> Iterator[Entry]:
    # From version 07 on, the status is a code within its element.
    is_booked = _text(entry, "Sts/Cd", "Sts") == "BOOK"
    booked = _text(entry, "BookgDt/Dt", "BookgDt/DtTm", "ValDt/Dt", "ValDt/DtTm")
    day = date.fromisoformat(booked[:10]) if is_booked and booked else None
    direction, details = _text(entry, "CdtDbtInd"), entry.findall("NtryDtls/TxDtls")
    if (whole := _amount(entry, direction, places)) is None:
        raise InputError("it has no amount")
    bank_id = _text(entry, "AcctSvcrRef")
    parts = [part for one in details if (part := _amount(one, direction, places))] if len(details) > 1 else []
    if not parts or len(parts) < len(details):
        texts = [*map(_words, details), _text(entry, "AddtlNtryInf"), _text(entry, "NtryDtls/Btch/PmtInfId")]
        texts += ["batch"] * (len(details) > 1 or entry.find("NtryDtls/Btch") is not None)
        yield Entry(0, day, whole[0], " | ".join(filter(None, texts)), whole[1], bank_id)
        return
    rest = whole[0] - sum(cents for cents, _ in parts)
    if rest > 0 or (rest and not entry.findall(".//Chrgs")):
        raise InputError("the payments of this batch do not add up to its amount")
    for one, (cents, currency) in zip(details, parts, strict=True):
        yield Entry(0, day, cents, _words(one), currency, bank_id)
    if rest:
        yield Entry(0, day, rest, "The bank's charges for a batch", whole[1], bank_id)


def _amount(element: Element, direction: str, places: int) -> tuple[int, str] | None:
    direction = _text(element, "CdtDbtInd") or direction
    if direction not in ("CRDT", "DBIT"):
        raise InputError(f"{quote(direction)} is neither CRDT nor DBIT")
    for path in _AMOUNTS:
        if (amount := element.find(path)) is not None:
            cents = abs(parse_decimal((amount.text or "")[:50], places))
            return cents if direction == "CRDT" else -cents, amount.get("Ccy", "")
    return None


def _words(details: Element) -> str:
    groups = (" ".join((one.text or "").strip() for one in details.iterfind(path)).strip() for path in _TEXTS)
    return " | ".join(filter(None, groups))


def _text(element: Element, *paths: str) -> str:
    """The text at the first of these paths that has any."""
    return next(filter(None, (element.findtext(path, "").strip() for path in paths)), "")
