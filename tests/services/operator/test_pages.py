import re
from functools import partial
from importlib.resources import files

import pytest

from peerwatt.chain.market import Market
from peerwatt.chain.node import Unreachable
from peerwatt.closing.books import Books
from peerwatt.community.folder import read_folder
from peerwatt.community.register import RegisterFile
from peerwatt.outputs.exports import statement_rows
from peerwatt.services.operator import api
from tests.support.browser import DESKTOP, PHONE, chromium, visit
from tests.support.closes import apply_on_credit, propose_close
from tests.support.streets import ASK, BID, LOADS_WH
from tests.support.waiting import until

STYLE = files("peerwatt.report").joinpath("assets/page.css").read_text()


@pytest.fixture
def operator(street):
    """An operator whose market has settled one auction."""
    operator = street.operator(style=STYLE)
    for name in LOADS_WH:
        street.agent(name, [operator])
    street.play_auction()
    return operator


def get(operator, path):
    """Asks slowly enough for the rate limit."""
    operator.seconds += 1
    response = operator.http.get(path)
    return response.is_success and response.json()


def statement_of(operator, address):
    """The audit runs at a low priority, so on busy cores it gets a twentieth of one."""
    return until(lambda: get(operator, f"/v1/statements/{address}"), 300)


def read_page(operator, address):
    """The text of the page and of a member's statement on it, once both widths have shown them whole."""
    statement_of(operator, address)
    with chromium() as browser:
        for viewport in (PHONE, DESKTOP):
            operator.seconds += 60
            with visit(browser, operator.url + "/", viewport) as seen:
                page = seen.page
                page.locator("#figures div").first.wait_for()
                page.fill("#member", address)
                page.press("#member", "Enter")
                page.locator("#statement table").first.wait_for()
                assert page.evaluate("document.documentElement.scrollWidth") <= viewport["width"]
                assert not seen.errors
                texts = [" ".join(page.inner_text(part).split()) for part in ("body", "#statement")]
    return texts


def test_the_market_health_and_metrics(street, operator, monkeypatch):
    market = operator.http.get("/v1/market").json()
    assert (market["phase"], market["phase_ends"], market["reveals"]) == ("clear", street.windows.closes, 3)
    (recent,) = market["recent"]
    assert (recent["volume_wh"], recent["average_price"], recent["trade_count"]) == (600, "0.15", 2)
    assert operator.http.get("/health").json() == {"ok": True, "problems": [], "troubles": []}
    metrics = operator.http.get("/metrics").text
    assert 'peerwatt_messages_posted_total{kind="opening"} 3.0' in metrics
    assert 'peerwatt_actions_total{action="clear"} 1.0' in metrics

    street.sender("operator", coin=0)
    street.play(street.now + 1)
    assert operator.http.get("/health").json()["problems"] == ["no coin for gas"]

    def unreachable(*_):
        raise Unreachable("cannot reach the node at http://inside.example")

    monkeypatch.setattr(street.node, "request", unreachable)
    for path in ("/health", "/v1/market"):
        response = operator.http.get(path)
        assert response.status_code == 503 and "node" in response.text and "inside" not in response.text


def test_openapi_lists_every_route_and_defines_every_body(street):
    response = street.operator().http.get("/openapi.json")
    document = response.json()
    reading = {"/v1/market", "/v1/statements/{member}", "/health", "/metrics"}
    assert set(document["paths"]) == {api.COMMITMENTS_PATH, api.OPENINGS_PATH, api.TOTALS_PATH, *reading}
    named = {part.partition('"')[0] for part in response.text.split("#/components/schemas/")[1:]}
    assert named == set(document["components"]["schemas"])


def test_the_pages_show_the_market_and_the_audits_statement(street, operator):
    statement = statement_of(operator, street.at["cy"].lower())["statement"]
    audited = next(
        row for row in statement_rows([street.audit().history]) if row["member"] == street.at["cy"]
    )
    assert statement | {"community": ""} == audited and audited["sold_wh"] == 600
    assert operator.http.get(f"/v1/statements/{street.admin.address}").status_code == 404

    markup = "<img src=x onerror=alert(1)>"
    with chromium() as browser:
        for viewport in (DESKTOP, PHONE):
            operator.seconds += 60
            with visit(browser, operator.url + "/", viewport) as seen:
                page = seen.page
                page.locator("#trades button").first.click()
                page.locator("#statement").get_by_text("0.600").wait_for()
                assert page.inner_text("#phase") == "Clearing" and page.locator("circle").count() == 1
                assert page.evaluate("document.documentElement.scrollWidth") <= viewport["width"]
                assert not seen.errors

                page.fill("#member", markup)
                page.press("#member", "Enter")
                page.locator("#statement-note").get_by_text(markup).wait_for()
                assert page.locator("img").count() == 0

                page.goto(operator.url + "/docs")
                page.get_by_text("POST /v1/openings").wait_for()
                assert page.evaluate("document.documentElement.scrollWidth") <= viewport["width"]
                assert all(url.startswith(operator.url) for url in seen.requests)


def test_the_page_shows_pools_and_troubles_and_names_only_when_they_are_turned_on(open_street):
    street, markup = open_street(settlement="pool", reading_slots=12), "<b>x</b>"
    street.trade(ann=BID, cy=ASK)
    settings = street.folder / "peerwatt.toml"
    settings.write_text(
        'format = "peerwatt-community"\nversion = 1\n'
        'name = "<i>Elm</i>"\ncurrency = "EUR"\ntimezone = "UTC"\n'
    )
    community = read_folder(street.folder)
    names = {"ann": "Annabel", "bob": "=1+1", "cy": markup}
    rows = "".join(f"{names[meter]},{address},{meter}\n" for meter, address in street.at.items())
    community.register.write_text(f"name,address,meter\n{rows}")
    street.download("1.csv", LOADS_WH, range(8, 13))
    street.download("2.csv", {"ann": 1, "bob": 1}, (13, 14))
    (community.readings / "Annabel.csv").write_bytes(b"\0")
    street.meter(community.readings, register=RegisterFile(community.register, community.zone))
    operator = street.operator(style=STYLE, community=community)
    street.play(street.now + 9 * 3600, street.now + 9 * 3600 + 10)

    health = operator.http.get("/health")
    troubles = {trouble["kind"]: trouble["members"] for trouble in health.json()["troubles"]}
    assert troubles == {"overdue_readings": [street.at["cy"]], "bad_file": []}
    assert (health.status_code, health.json()["ok"]) == (200, True)
    assert operator.http.get("/health?strict").status_code == 503
    market = operator.http.get("/v1/market")
    assert "Annabel" not in health.text + market.text
    assert market.json()["waiting_slots"] == 7 and market.json()["pools"][0] == {
        "slot_start": street.slot * 3600,
        "readings": 3,
        "missing_readings": 0,
        "imported_wh": 800,
        "exported_wh": 600,
        "shared_wh": 600,
        "price": "0.15",
    }

    settings.write_text(settings.read_text() + "show_names = true\n")
    assert operator.http.get("/health").json()["troubles"][0]["members"] == [markup]
    with chromium() as browser, visit(browser, operator.url + "/", PHONE) as seen:
        page = seen.page
        page.locator("#pools").get_by_text("3 of 3").first.wait_for()
        assert markup in page.inner_text("#troubles") and markup in page.inner_text("#trades")
        assert page.inner_text("#community") == "<i>Elm</i>" and "EUR per kWh" in page.inner_text("#figures")
        assert page.locator("bdi *, button *").count() == 0
        assert "good" not in page.get_attribute("#banner", "class")
        assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"] and not seen.errors


def test_a_member_who_only_shares_sees_its_saving_first_and_what_it_shared_and_paid(open_street):
    street = open_street(settlement="pool", reading_slots=12)
    street.download("1.csv", {"ann": 2500, "bob": 500, "cy": -9000})
    street.meter(street.folder / "readings")
    operator = street.operator(style=STYLE)
    street.play((street.slot + 1) * 3600, (street.slot + 1) * 3600 + 10)
    _, statement = read_page(operator, street.at["ann"])
    # 2.5 kWh at 0.15 in place of 0.20 saves 0.125, and a half is rounded up.
    assert statement.startswith("You saved in") and re.search(r"You saved in \w+ \d+ 0\.13 ", statement)
    for line in (r"Imported from neighbours( 0\.000)? 2\.500", r"Paid to neighbours( 0\.00)? -0\.38"):
        assert re.search(line, statement)


def test_a_monthly_markets_page_shows_its_closes_from_the_chain_and_nothing_from_the_books(
    open_street, monkeypatch
):
    monkeypatch.setattr(Market, "deploy", partial(Market.deploy, notice_seconds=86_400))
    street = open_street(settlement="monthly")
    books = Books(street.folder / "books")
    street.trade(bob=BID, cy=ASK)
    street.reach((street.slot + 1) * 3600)
    propose_close(street, books, street.slot, {"ann": [41_234], "bob": [500], "cy": [-77_777]})
    apply_on_credit(street)
    hours = street.now // 3600 - street.slot - 1
    propose_close(street, books, street.slot + 1, dict.fromkeys(street.at, [0] * hours))
    operator = street.operator(style=STYLE, books=books)
    street.play(street.now + 1)

    market, ann = operator.http.get("/v1/market").json(), statement_of(operator, street.at["ann"])
    assert [(one["status"], one["amount"], one["debt"]) for one in ann["closes"]] == [
        ("proposed", "0", "0"),
        ("applied", "6.1851", "1.1851"),
    ]
    assert market["closes"][0]["notice_ends"] == street.market.latest_close().notice_ends
    assert (market["pools"], market["waiting_slots"], ann["months"]) == ([], 0, [])
    page, statement = read_page(operator, street.at["ann"])
    assert "Its notice ends on" in page and "You owe 1.19" in statement and "Applied 6.19 1.19" in statement
    assert not re.search(r"pool|meter|41.?234|77.?777", page, re.IGNORECASE)

    street.reach(market["closes"][0]["notice_ends"] + 30 * 86_400)
    until(lambda: get(operator, "/v1/market")["closes"][0]["status"] == "lapsed")
