"""Published price lists, in the shapes that their publishers give them. The prices are invented."""

import json
from datetime import datetime

import pytest

from peerwatt.errors import InputError
from peerwatt.tariffs.tariff import read_tariff, slot_warnings
from tests.support.pilots import fails
from tests.support.saving import SAVINGS, saved
from tests.support.shared import ROOT

PRICES = ROOT / "tests" / "data" / "prices"
MARGINS = {"import_margin": "10ct", "export_margin": "5/MWh"}
NO_MARGINS = {"import_margin": 0, "export_margin": 0}
ENTSOE = """"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|FI"
"01.02.2024 00:00 - 01.02.2024 01:00","45.12","EUR",""
"01.02.2024 01:00 - 01.02.2024 02:00","-3.5","EUR",""
"01.02.2024 02:00 - 01.02.2024 03:00","-","",""
"""
NORD_POOL = """Delivery Start (CET);Delivery End (CET);SE3 Price (EUR);SE4 Price (EUR)
01.02.2024 00:00:00;01.02.2024 01:00:00;45.12;50
01.02.2024 01:00:00;01.02.2024 02:00:00;-3.5;51
"""
AGILE = """Period from,Period to,Agile Import price (p/kWh),Agile Export price (p/kWh)
01/06/2024 13:00,01/06/2024 13:30,12.6,5.01
01/06/2024 13:30,01/06/2024 14:00,-2.1,0
"""
LISTS = {
    "ENTSO-E": (ENTSOE, {}),
    "ENTSO-E with two auctions": (
        "MTU (UTC),Area,Sequence,Day-ahead Price (EUR/MWh),Intraday Period (UTC),Intraday Price (EUR/MWh)\n"
        "31/01/2024 23:00:00 - 01/02/2024 00:00:00,BZN|AT,Sequence 1,45.12,,\n"
        "31/01/2024 23:00:00 - 31/01/2024 23:15:00,BZN|AT,Sequence 2,60,,\n"
        "01/02/2024 00:00:00 - 01/02/2024 01:00:00,BZN|AT,Sequence 1,-3.5,,\n",
        {},
    ),
    "Nord Pool": (NORD_POOL, {"price_area": "se3"}),
    "Nord Pool with units and a summary": (
        "Delivery Start (CET),Delivery End (CET),NO1 Price\n,,[EUR/MWh]\n"
        "01.02.2024 00:00,01.02.2024 01:00,4.512E+01\n"
        "01.02.2024 01:00,01.02.2024 02:00,-3.5E+00\nMin:,,-3.5\n",
        {},
    ),
    "Nord Pool's yearly file": (
        "Elspot Prices in EUR/MWh;;;\nData was last updated 31-12-2024;;;\n;Hours;SYS;DK1\n"
        "01-02-2024;00\xa0-\xa001;40,00;45,12\n01-02-2024;01\xa0-\xa002;41,00;-3,50\n",
        {"price_column": "DK1", "timezone": "Europe/Copenhagen"},
    ),
    "a row for each area": (
        "HourUTC;HourDK;PriceArea;SpotPriceDKK;SpotPriceEUR\n"
        "2024-02-01 00:00;2024-02-01 01:00;DK1;-26,1;-3,500000\n"
        "2024-02-01 00:00;2024-02-01 01:00;DK2;7,4;1,0\n"
        "2024-01-31 23:00;2024-02-01 00:00;DK1;336,4;45,119999\n"
        "2024-01-31 23:00;2024-02-01 00:00;DK2;7,4;1,0\n",
        {"price_area": "DK1", "price_column": "SpotPriceEUR"},
    ),
    "SMARD": (
        "Datum von;Datum bis;Belgien [€/MWh] Originalauflösungen;Polen [€/MWh] Originalauflösungen\n"
        "01.02.2024 00:00;01.02.2024 01:00;45,12;9\n01.02.2024 01:00;01.02.2024 02:00;-3,50;9\n",
        {"price_area": "Belgien", "timezone": "Europe/Berlin"},
    ),
    "times that end their rows": (
        "Interval ending,Price ($/MWh)\n2024-02-01T00:00Z,45.12\n2024-02-01T01:00Z,-3.5\n",
        {},
    ),
    **{
        heading: (f"time,{heading}\n2024-01-31T23:00Z,{first}\n2024-02-01T00:00Z,{second}\n", {})
        for heading, first, second in [
            ("Hinta (snt/kWh)", 4.512, -0.35),
            ("Cena (gr/kWh)", 4.512, -0.35),
            ("Prijs (eurocent/kWh)", 4.512, -0.35),
            ("GR price in EUR/MWh", 45.12, -3.5),
            ("Zone C price (EUR/MWh)", 45.12, -3.5),
        ]
    },
    "cents with no unit": (
        "time,price\n2024-02-01T00:00+01:00,4.512\n2024-02-01T01:00+01:00,-0.35\n",
        {"price_unit": "CT/KWH"},
    ),
    "a unit in each cell": (
        "Datum;Zeitraum;Preis\n01.02.2024;00:00-01:00;4,512 ct/kWh\n01.02.2024;01:00-02:00;-0,35 ct/kWh\n",
        {"timezone": "Europe/Vienna"},
    ),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **pricing):
        path = tmp_path / "prices.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_tariff(path, **pricing)

    return read


def bands(tariff, *stamps):
    times = list(map(datetime.fromisoformat, stamps))
    return tariff.bands(
        [int(t.timestamp()) for t in times], [int(t.utcoffset().total_seconds()) for t in times]
    )


@pytest.mark.parametrize("name", LISTS)
def test_a_day_ahead_list_takes_the_retailers_margins(read, name):
    text, pricing = LISTS[name]
    tariff = read(text, **MARGINS, **pricing)
    assert bands(tariff, "2024-01-31T23:00Z", "2024-02-01T00:30Z") == [(40_120, 145_120), (-8_500, 96_500)]
    with pytest.raises(InputError, match="no prices for the slot"):
        bands(tariff, "2024-02-01T01:00Z")


@pytest.mark.parametrize("saving", SAVINGS)
def test_a_heading_in_cet_beats_the_members_zone(read, saving):
    tariff = read(saved(ENTSOE, saving), timezone="Europe/Helsinki", **NO_MARGINS)
    assert bands(tariff, "2024-02-01T01:00+02:00") == [(45_120, 45_120)]


def test_tax_is_on_imports_and_a_side_may_be_fixed(read):
    tariff = read(ENTSOE, import_margin=0.1, vat="25.5%", export_price="0.07")
    assert bands(tariff, "2024-01-31T23:00Z") == [(70_000, 182_126)]  # 0.14512 times 1.255 is 0.1821256.


def test_agile_keeps_a_slot_whose_import_price_is_below_its_export_price(read):
    assert bands(read(AGILE), "2024-06-01T13:00+01:00", "2024-06-01T13:30+01:00") == [
        (50_100, 126_000),
        (0, -21_000),
    ]


def test_the_rates_from_the_octopus_api(read):
    text = (
        "value_exc_vat,value_inc_vat,valid_from,valid_to\n16,16.8,2024-06-25T21:30:00Z,2024-06-25T22:00:00Z\n"
    )
    assert bands(read(text, import_margin=0, export_price="15p"), "2024-06-25T21:30Z") == [(150_000, 168_000)]


@pytest.mark.parametrize(
    ("day", "first", "rows"),
    [
        ("27.10.2024", "2024-10-26T23:00Z", "01:00-02:00=1 02:00-03:00=2 02:00-03:00=3 03:00-04:00=4"),
        ("27.10.2024", "2024-10-26T23:00Z", "01:00-02:00=1 02:00-02:00=2 02:00-03:00=3 03:00-04:00=4"),
        (
            "31.03.2024",
            "2024-03-30T23:00Z",
            "00:00-01:00=1 01:00-02:00=2 02:00-03:00= 03:00-04:00=3 04:00-05:00=4",
        ),
        ("31.03.2024", "2024-03-30T23:00Z", "00:00-01:00=1 01:00-03:00=2 03:00-04:00=3 04:00-05:00=4"),
    ],
)
def test_the_days_on_which_the_clocks_change(read, day, first, rows):
    lines = "".join(f"{day} {row[:5]} - {day} {row[6:11]},{row[12:]}\n" for row in rows.split())
    tariff = read(f"MTU (CET/CEST),Day-ahead Price (EUR/MWh)\n{lines}", **NO_MARGINS)
    start = int(datetime.fromisoformat(first).timestamp())
    found = tariff.bands([start + 1800 * half for half in range(8)], [0] * 8)
    assert [band.import_price // 1000 for band in found] == [1, 1, 2, 2, 3, 3, 4, 4]


def test_one_row_may_cover_both_passes_of_the_repeated_hour(read):
    rows = "".join(f"2024-10-27 0{hour}:00,2024-10-27 0{hour + 1}:00,0,{hour}\n" for hour in (1, 2, 3))
    tariff = read(f"from,to,export_price,import_price\n{rows}", timezone="Europe/Berlin")
    assert bands(tariff, "2024-10-27T02:00+02:00", "2024-10-27T02:00+01:00") == [(0, 2_000_000)] * 2


def test_hours_numbered_from_one_begin_at_midnight(read):
    text = "date,hour,price (EUR/MWh)\n" + "".join(f"2024-03-01,{hour},{hour}\n" for hour in range(1, 25))
    assert bands(read(text, **NO_MARGINS), "2024-03-01T00:00Z", "2024-03-01T23:00Z") == [
        (1000, 1000),
        (24_000, 24_000),
    ]


@pytest.mark.parametrize(
    ("text", "pricing", "message"),
    [
        (ENTSOE, {}, "one list of prices.*--import-margin.*--export-margin"),
        (ENTSOE, {"import_margin": "15", "export_margin": 0}, "write its unit, as in 15ct"),
        (ENTSOE, {"import_margin": "lots", "export_margin": 0}, "--import-margin takes a price"),
        (ENTSOE, {**MARGINS, "vat": 0.21}, "--vat takes a percentage"),
        (ENTSOE, {**MARGINS, "price_unit": "kWh"}, "states its unit"),
        (ENTSOE, {**MARGINS, "price_unit": "barrel"}, "--price-unit is one of"),
        (ENTSOE, {**MARGINS, "price_area": "SE3"}, "'SE3' is not an area"),
        (ENTSOE, {**MARGINS, "export_price": "0.1"}, "--export-margin or --export-price, not both"),
        (NORD_POOL, MARGINS, "--price-column NAME, with one of 'SE3 Price.*'SE4 Price"),
        (LISTS["a row for each area"][0], {**MARGINS, "price_column": "SpotPriceEUR"}, "--price-area.*'DK2'"),
        (LISTS["cents with no unit"][0], MARGINS, "begin '4.512', '-0.35': give --price-unit"),
        (AGILE, {"export_price": "0.1"}, "or by --export-price, not both"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_what_a_list_does_not_say_is_asked_for(read, text, pricing, message):
    with pytest.raises(InputError, match=message):
        read(text, **pricing)


@pytest.mark.parametrize(
    ("rows", "seconds", "split"),
    [
        ("2024-06-03T00:00Z=1 2024-06-03T00:30Z=2 2024-06-03T01:00Z=3 2024-06-03T01:30Z=3", 3600, 1),
        ("2024-06-03T00:00Z=1 2024-06-03T00:30Z=2 2024-06-03T01:00Z=3 2024-06-03T01:30Z=3", 1800, 0),
        ("00:15=1 00:30=2 01:45=3", 3600, 2),
        ("01:00=1 07:30=2", 3600, 0),
        ("00:30=1", 3600, 0),
    ],
)
def test_prices_that_change_inside_a_slot_are_warned_of(read, rows, seconds, split):
    tariff = read("from,export_price,import_price\n" + rows.replace("=", ",0,").replace(" ", "\n"))
    first = int(datetime.fromisoformat("2024-06-03T00:00Z").timestamp())
    warnings = slot_warnings(tariff, range(first, first + 2 * seconds, seconds), [0, 0])
    assert [f"inside {split} of 2 slots" in text for text in warnings] == [True] * bool(split)


@pytest.mark.parametrize(
    ("meters", "file", "flags", "bill"),
    [
        ("eet", "nordpool_cet.csv", "--price-area FI --timezone Europe/Helsinki", "1.51337"),
        ("eet", "nordpool_cet.csv", "--price-area FI", "1.51337"),
        ("cet", "omie.txt", "--timezone Europe/Madrid", "1.55603"),
        ("cet", "hour_label.csv", "--price-area NO1 --price-unit kWh --timezone Europe/Oslo", "4.7603"),
    ],
)
def test_a_published_list_gives_its_bill(peerwatt, meters, file, flags, bill):
    ran = simulate(peerwatt, meters, file, flags)
    assert json.loads(ran.out)["bill_without_market"] == bill


@pytest.mark.parametrize(
    ("meters", "file", "flags", "cause"),
    [
        (
            "cet",
            "grouped_decimals.csv",
            "--price-column SpotPriceEUR",
            "line 2: .*53030.* per kWh, which is too high",
        ),
        ("spring", "skipped_hour.csv", "", "line 4: .* the hour that the clocks skip"),
    ],
)
def test_a_damaged_list_is_refused_with_its_cause(peerwatt, meters, file, flags, cause):
    fails(simulate(peerwatt, meters, file, flags), 2, cause)


def simulate(peerwatt, meters, file, flags):
    files = PRICES / f"tariff_meters_{meters}.csv", "--tariff", PRICES / f"tariff_{file}"
    flags += " --forecast perfect --import-margin 15ct --export-margin 0 --json"
    return peerwatt("simulate", *files, *flags.split())


@pytest.mark.parametrize(
    ("top", "first"),
    [
        (",Hours,SYS,FI", "2025-02-17T23:00Z"),
        ("Elspot Prices in EUR/MWh\n,Hours,EE,FI", "2025-02-17T23:00Z"),
        ("All hours are in CET/CEST\nDate,Time,EE,FI", "2025-02-17T23:00Z"),
        ("Spot prices of 17 February at 12:45 CET\n,Hours,EE,FI", "2025-02-17T22:00Z"),
    ],
)
def test_nord_pools_hours_are_in_cet_and_other_lists_are_not(read, top, first):
    text = f"{top}\n18-02-2025,00 - 01,9,1\n18-02-2025,01 - 02,9,2\n"
    tariff = read(text, timezone="Europe/Helsinki", price_area="FI", price_unit="MWh", **NO_MARGINS)
    assert tariff.period[0] == datetime.fromisoformat(first).timestamp()


@pytest.mark.parametrize(
    ("day", "first", "hours"),
    [
        ("2025-10-26 ", "2025-10-25T23:00Z", "01-02 02-03 02-03 03-04"),
        ("2025-10-26 ", "2025-10-25T23:00Z", "01-02 02-02 02-03 03-04"),
        ("2025-03-30 ", "2025-03-29T23:00Z", "00-01 01-03 03-04 04-05"),
        ("30.03.2025,", "2025-03-29T23:00Z", "00-01 01-02 03-04 04-05"),
        ("18.02.2025 ", "2025-02-18T19:00Z", "20-21 21-22 22-23 23-00"),
        ("18.02.2025 ", "2025-02-18T19:00Z", "20.00-21.00 21-22 22-23 23-24"),
    ],
)
@pytest.mark.parametrize("saving", ["UTF-16", "semicolons and decimal commas", "a workbook"])
def test_hours_may_be_labelled_as_in_scandinavia(read, day, first, hours, saving):
    rows = "".join(f"{day}Kl. {label},0.{price}\n" for price, label in enumerate(hours.split(), 1))
    text = saved(f"Dato{day[-1]}klokkeslett,NO1\n{rows}", saving)
    tariff = read(text, timezone="Europe/Oslo", price_area="NO1", price_unit="kWh", **NO_MARGINS)
    start = int(datetime.fromisoformat(first).timestamp())
    assert tariff.period == (start, start + 4 * 3600)
    found = tariff.bands(range(start, start + 4 * 3600, 3600), [0] * 4)
    assert [band.import_price // 100_000 for band in found] == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("heading", "highest", "too_high"),
    [
        ("Price (EUR/MWh)", "4000", "53030"),
        ("Price (€/kWh)", "-0.5", "-53.03"),
        ("Price (AUD/MWh)", "20300", "53030000"),
        ("SpotPriceDKK (per MWh)", "30000", "395603800"),
        ("Price (HUF/MWh)", "1600000", "20000000"),
        ("Price (per kWh)", "3300", "53030"),
    ],
)
def test_a_price_that_no_market_reaches_is_refused(read, heading, highest, too_high):
    text = f"time,{heading}\n2024-02-01T00:00Z,{highest}\n2024-02-01T01:00Z,"
    assert read(f"{text}1\n", **NO_MARGINS).period
    with pytest.raises(InputError, match=r"line 3: .* too high to be true"):
        read(f"{text}{too_high}\n", **NO_MARGINS)


@pytest.mark.parametrize("times", ["01:00 02:00 03:00 04:00", "01:45 02:45 03:45 04:00"])
def test_a_price_in_the_skipped_hour_is_refused_only_if_it_differs_from_the_true_one(read, times):
    def listed(*prices):
        rows = "".join(
            f"2025-03-30 {time},{price}\n" for time, price in zip(times.split(), prices, strict=True)
        )
        return read(f"time,price (EUR/MWh)\n{rows}", timezone="Europe/Berlin", **NO_MARGINS)

    assert bands(listed(1, 3, 3, 4), "2025-03-30T03:50+02:00") == [(3000, 3000)]
    with pytest.raises(InputError, match=r"line 3: .* clocks skip"):
        listed(1, 2, 3, 4)
