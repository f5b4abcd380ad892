"""OMIE's two layouts. Spain's price in each period is its number, and Portugal's is half a euro more."""

import csv
from datetime import date, datetime

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from peerwatt.errors import InputError
from peerwatt.tariffs.tariff import read_tariff
from tests.support.saving import SAVINGS


def listed(day, count):
    rows = "".join(f"{day.replace('-', ';')};{n};{n}.5;{n};\n" for n in range(1, count + 1))
    return f"MARGINALPDBC;\n{rows}*\n"


def report(day, count):
    numbers = range(1, count + 1)
    labels = [f"H{(n + 3) // 4}Q{(n - 1) % 4 + 1}" if count > 25 else str(n) for n in numbers]
    return (
        f"OMIE - Mercado de electricidad;Fecha Emisión :01/01/2025 - 13:10;;"
        f"{date.fromisoformat(day):%d/%m/%Y};Precio del mercado diario (EUR/MWh);;;;\n\n"
        f";{';'.join(labels)};\n"
        f"Precio marginal en el sistema español (EUR/MWh);{''.join(f'  {n},00;' for n in numbers)}\n"
        f"Precio marginal en el sistema portugués (EUR/MWh);{''.join(f'  {n},50;' for n in numbers)}\n"
        f"Energía total del mercado Ibérico (MWh);{'  26782,9;' * count}\n{';' * count}\n"
    )


def read(folder, content, **pricing):
    path = folder / "prices.1"
    path.write_bytes(content.encode("latin-1") if isinstance(content, str) else content)
    return read_tariff(path, **{"import_margin": 0, "export_margin": 0, "price_area": "ES"} | pricing)


def euros(tariff, seconds=3600):
    starts = range(*tariff.period, seconds)
    return [band.import_price / 1000 for band in tariff.bands(starts, [0] * len(starts))]


@pytest.mark.parametrize("layout", [listed, report])
@pytest.mark.parametrize(
    ("day", "count", "seconds", "first"),
    [
        ("2025-02-03", 24, 3600, "2025-02-02T23:00Z"),
        ("2025-03-30", 23, 3600, "2025-03-29T23:00Z"),
        ("2024-10-27", 25, 3600, "2024-10-26T22:00Z"),
        ("2025-10-01", 96, 900, "2025-09-30T22:00Z"),
        ("2025-10-26", 100, 900, "2025-10-25T22:00Z"),
        ("2026-03-29", 92, 900, "2026-03-28T23:00Z"),
    ],
)
def test_periods_count_from_midnight_in_madrid(tmp_path, layout, day, count, seconds, first):
    for area, extra in (("ES", 0), ("portugal", 0.5)):
        tariff = read(tmp_path, layout(day, count), price_area=area, timezone="Europe/Lisbon")
        assert tariff.period[0] == datetime.fromisoformat(first).timestamp()
        assert euros(tariff, seconds) == [n + extra for n in range(1, count + 1)]


@pytest.mark.parametrize("layout", [listed, report])
def test_files_may_be_joined_across_the_change_to_quarter_hours(tmp_path, layout):
    tariff = read(tmp_path, layout("2025-10-01", 96) + layout("2025-09-30", 24))
    assert euros(tariff) == [*range(1, 25), *range(1, 97, 4)]


@pytest.mark.parametrize("layout", [listed, report])
@pytest.mark.parametrize("saving", SAVINGS)
def test_a_file_that_was_saved_again_reads_the_same(tmp_path, layout, saving):
    rows = list(csv.reader(layout("2025-02-03", 24).splitlines(), delimiter=";"))
    assert euros(read(tmp_path, SAVINGS[saving](rows), price_area="PT")) == [n + 0.5 for n in range(1, 25)]


def test_no_area_is_needed_where_the_countries_agree(tmp_path):
    assert euros(read(tmp_path, listed("2025-02-03", 24).replace(".5", ""), price_area=None))[-1] == 24


def test_an_old_report_has_one_price_in_cents(tmp_path):
    rows = report("2006-01-01", 24).replace("OMIE", "OMEL").splitlines()[:3]
    text = "\n".join([*rows, "Precio marginal (Cent/kWh);" + " 6,694;" * 24])
    assert euros(read(tmp_path, text, price_area=None)) == [66.94] * 24


def test_a_price_may_be_grouped_negative_or_have_an_exponent(tmp_path):
    text = (
        report("2025-02-03", 24)
        .replace("  1,00", "1.234,56")
        .replace("  2,00", "-0,01")
        .replace("  3,00", "5,303E+01")
    )
    assert euros(read(tmp_path, text))[:3] == [1234.56, -0.01, 53.03]


LIST, REPORT = listed("2025-02-03", 24), report("2025-02-03", 24)


@pytest.mark.parametrize(
    ("text", "area", "message"),
    [
        (LIST, None, "different prices for Spain and Portugal: give --price-area"),
        (LIST, "FR", "'ES Spain.*'PT Portugal"),
        (LIST.replace("PDBC", "PIBC"), "ES", "intraday prices"),
        (LIST.replace("2025;02;03;7;7.5;7;\n", ""), "ES", "line 8: expected period 7 of 2025-02-03"),
        (LIST.replace(";02;03;", ";02;30;"), "ES", "line 2: '2025;02;30' is not a year"),
        (LIST.replace(";7;\n", ";7.000;\n"), "ES", "line 8: '7.000' is not a price"),
        (LIST.replace(";7;\n", ";7000000;\n"), "ES", "line 8: .* too high"),
        (listed("2025-03-30", 24), "ES", "has 23 hours or 92 quarter-hours, and the file has 24"),
        (listed("2025-10-01", 24).removesuffix("*\n"), "ES", "cut short"),
        (LIST + LIST.replace(";7;\n", ";8;\n"), "ES", "line 8 gives other prices"),
        (REPORT.replace("diario", "intradiario"), "ES", "is OMIE's report 'Precio del mercado intradiario"),
        (REPORT.replace("03/02/2025", "02/18/2025"), "ES", "is not a day of delivery"),
        (REPORT.replace(";3;4;", ";4;3;"), "ES", "line 3: the header does not count"),
        (REPORT.replace("  7,00;", ""), "ES", "line 4: the row has 23 prices"),
        (REPORT.replace("portugués", "español"), "ES", "line 5: an earlier row gives other prices"),
        (REPORT.replace("Precio marginal", "Precio de ajuste"), "ES", "no row of `Precio marginal`"),
    ],
    ids=lambda value: str(value)[-20:],
)
def test_a_fault_is_named(tmp_path, text, area, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text, price_area=area)


@settings(max_examples=150)
@given(
    st.sampled_from([LIST, REPORT]),
    st.integers(0, 700),
    st.integers(0, 700),
    st.text(";,.*-\n09eH ", max_size=5),
)
def test_a_damaged_file_gives_prices_or_an_input_error(tmp_path_factory, text, start, length, inserted):
    try:
        tariff = read(tmp_path_factory.getbasetemp(), text[:start] + inserted + text[start + length :])
    except InputError:
        return
    assert tariff.period[1] - tariff.period[0] <= 24 * 3600
