from dataclasses import replace

import pytest
from eth_account import Account
from eth_account.messages import encode_typed_data

from peerwatt.chain.sandbox import play_account
from peerwatt.closing.books import Books
from peerwatt.errors import InputError
from peerwatt.services.close_totals import CloseTotals
from peerwatt.services.messages import TOTALS_PATH, TotalsRequest
from peerwatt.services.operator.limits import BURST, MAX_BODY_BYTES
from peerwatt.services.operator.totals import FRESH_SECONDS
from tests.support.closes import propose_close


@pytest.fixture
def street(open_street):
    street = open_street(settlement="monthly")
    street.books = Books(street.folder / "books")
    street.reach((street.slot + 2) * 3600)
    net_wh = {"ann": [511, 522], "bob": [333, -44], "cy": [-655, 0]}
    street.close = propose_close(street, street.books, street.slot, net_wh)
    return street


def request(street, name, age=0, domain=None, digest=None):
    domain, digest = domain or street.market.domain, digest or street.close.digest
    return TotalsRequest.of(domain, play_account(name), digest, street.now - age).model_dump(mode="json")


def refusal(operator, body):
    response = operator.http.post(TOTALS_PATH, json=body)
    assert set(response.json()) == {"error", "detail"}
    return response.status_code, response.json()["error"]


def test_a_member_gets_totals_that_the_digest_vouches_for_and_no_ones_line(street):
    response = street.operator(books=street.books).http.post(TOTALS_PATH, json=request(street, "bob"))
    totals, digest = CloseTotals.model_validate_json(response.content), street.close.digest
    assert totals.checked(digest)[-2:] == [(street.slot, 844, 655), (street.slot + 1, 522, 44)]
    assert not any(address in response.text for address in street.at.values())
    assert response.headers["Cache-Control"] == "no-store"

    with pytest.raises(InputError, match="not those of the close on the chain"):
        totals.checked(bytes(32))
    (rows,) = totals.tables.values()
    rows[2][-1] += 1
    with pytest.raises(InputError, match="not those that its close commits to"):
        totals.checked(digest)
    rows[2].pop()
    with pytest.raises(InputError, match="not those that its close commits to"):
        totals.checked(digest)


def test_nobody_else_gets_them(street):
    operator, domain, own = street.operator(books=street.books), street.market.domain, request(street, "ann")
    street.market.send(street.admin, "remove", street.at["cy"])
    for name in ("stranger", "cy"):
        assert refusal(operator, request(street, name)) == (403, "not_member")
    for age in (FRESH_SECONDS + 1, -FRESH_SECONDS - 1):
        assert refusal(operator, request(street, "ann", age)) == (403, "stale_signature")
    for body in (
        request(street, "ann", domain=replace(domain, market=street.at["bob"])),
        request(street, "ann", domain=replace(domain, chain_id=domain.chain_id + 1)),
        request(street, "stranger") | {"member": own["member"]},
        request(street, "ann", 3600) | {"signed_at": street.now},
        request(street, "ann", digest=bytes(32)) | {"digest": own["digest"]},
        own | {"signature": "0x" + "00" * 64},
    ):
        assert refusal(operator, body) == (403, "bad_signature")
    assert refusal(operator, {"member": own["member"]}) == (400, "malformed")
    assert refusal(operator, own | {"more": " " * MAX_BODY_BYTES}) == (413, "too_large")
    assert operator.http.post(TOTALS_PATH, json=own).status_code == 200
    assert [refusal(operator, {}) for _ in range(BURST)][-1] == (429, "too_many_requests")
    assert refusal(operator, own) == (429, "too_many_requests")


def test_books_that_are_absent_deleted_or_damaged(street):
    operator, own = street.operator(books=street.books), request(street, "ann")
    assert refusal(street.operator("standby"), own) == (404, "no_totals")
    assert refusal(operator, request(street, "ann", digest=bytes(32))) == (404, "no_totals")
    (sheet,) = street.books.path.glob("*/*.npz")
    sheet.write_bytes(b"torn")
    assert refusal(operator, own) == (503, "unavailable")
    assert str(street.folder) not in operator.http.post(TOTALS_PATH, json=own).text
    sheet.unlink()
    assert operator.http.post(TOTALS_PATH, json=own).json()["tables"] == {}


def test_the_request_is_signed_as_a_wallet_would_sign_it(street):
    asked, domain = request(street, "ann"), street.market.domain
    fields = {"member": "address", "digest": "bytes32", "signedAt": "uint40"}
    typed = encode_typed_data(
        {"name": "Peerwatt", "version": "1", "chainId": domain.chain_id, "verifyingContract": domain.market},
        {"TotalsRequest": [{"name": name, "type": kind} for name, kind in fields.items()]},
        {"member": asked["member"], "digest": street.close.digest, "signedAt": asked["signed_at"]},
    )
    signed = Account.sign_message(typed, play_account("ann").key)
    assert asked["signature"] == f"0x{signed.r:064x}{(signed.v - 27) << 255 | signed.s:064x}"
