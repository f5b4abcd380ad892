"""CR_MSG, SDAT-CH, MSCONS, EDC, Datadis and Home Assistant, in their variety."""

import json
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from peerwatt.errors import InputError
from peerwatt.files import edifact, xml_tree
from peerwatt.meters import formats
from peerwatt.meters.reader import Hints, salvage_meters
from peerwatt.meters.series import Quality
from tests.support.meter_files import COMMUNITIES, energy, read, starts

NOON = datetime(2025, 6, 17, 10, tzinfo=UTC)
QUARTER = timedelta(minutes=15)
BERLIN = ZoneInfo("Europe/Berlin")
CHANGES = [(datetime(2025, 3, 29, 23, tzinfo=UTC), 92), (datetime(2025, 10, 25, 22, tzinfo=UTC), 100)]
PROVISIONAL, UNSTATED, SUBSTITUTE, MEASURED = Quality


def clock(start, at):
    return (start + at * QUARTER).astimezone(BERLIN)


def cr_msg(registers, start=NOON, created="2025-06-18T06:00:00+02:00", mark="L1", more=""):
    data = "".join(
        f'<c:EnergyData MeterCode="1-1:{code}" UOM="KWH">'
        + "".join(
            f"<c:EP><c:DTF>{clock(start, at).isoformat()}</c:DTF><c:DTT>{clock(start, at + 1).isoformat()}"
            f"</c:DTT><c:MM>{mark}</c:MM><c:BQ>{wh / 1000}</c:BQ></c:EP>"
            for at, wh in enumerate(values)
        )
        + "</c:EnergyData>"
        for code, values in registers.items()
    )
    return (
        '<c:ConsumptionRecord xmlns:c="urn:record" xmlns:t="urn:types"><c:MarketParticipantDirectory>'
        f"<t:RoutingHeader><t:DocumentCreationDateTime>{created}</t:DocumentCreationDateTime></t:RoutingHeader>"
        f"</c:MarketParticipantDirectory><c:ProcessDirectory><t:MeteringPoint>AT1</t:MeteringPoint>{more}"
        f"<c:Energy>{data}</c:Energy></c:ProcessDirectory></c:ConsumptionRecord>"
    )


def series_66(values, start=NOON, point="CH1", side="Consumption", product="8716867000030", condition=""):
    observations = "".join(
        f"<Observation><Position><Sequence>{at}</Sequence></Position><Volume>{wh / 1000}</Volume>"
        f"{condition and f'<Condition>{condition}</Condition>'}</Observation>"
        for at, wh in enumerate(values, 1)
        if wh is not None
    )
    return (
        f"<MeteringData><Interval><StartDateTime>{start:%FT%TZ}</StartDateTime><EndDateTime>"
        f"{start + len(values) * QUARTER:%FT%TZ}</EndDateTime></Interval>"
        "<Resolution><Resolution>15</Resolution><Unit>MIN</Unit></Resolution>"
        f"<{side}MeteringPoint><VSENationalID>{point}</VSENationalID></{side}MeteringPoint>"
        f"<Product><ID><ebIXCode>{product}</ebIXCode></ID><MeasureUnit>KWH</MeasureUnit></Product>"
        f"{observations}</MeteringData>"
    )


def sdat(*series, created="2025-06-18T05:00:00Z", status=9):
    return (
        '<ValidatedMeteredData_16 xmlns="http://www.strom.ch"><ValidatedMeteredData_HeaderInformation>'
        f"<InstanceDocument><Creation>{created}</Creation><Status>{status}</Status></InstanceDocument>"
        f"</ValidatedMeteredData_HeaderInformation>{''.join(series)}</ValidatedMeteredData_16>"
    )


def profile(values, start=NOON, code="1.29.0", qualifier=220, unit="", form="%Y%m%d%H%M?%z"):
    def dtm(at):
        text = f"{clock(start, at):{form}}"
        return f"{text[:-2]}:303" if "?" in text else f"{text}:203"

    readings = (
        f"QTY+{qualifier}:{wh / 1000}{unit}'DTM+163:{dtm(at)}'DTM+164:{dtm(at + 1)}'"
        for at, wh in enumerate(values)
    )
    return f"LIN+1'PIA+5+1-1?:{code}:SRW'{''.join(readings)}"


def message(body, point="DE1", created="202506180600?+00", function=9):
    text = (
        f"UNH+1+MSCONS:D:04B:UN:2.4c'BGM+7+1+{function}'DTM+137:{created}:303'NAD+DP'LOC+172+{point}'{body}"
    )
    segments = text.count("'") + 1
    return f"{text}UNT+{segments}+1'"


def mscons(*messages):
    return f"UNA:+.? 'UNB+UNOC:3+1:500+2:500+250618:0600+X++TL'{''.join(messages)}UNZ+{len(messages)}+X'"


def edc(values, start=NOON):
    rows = (
        f"{clock(start, at):%d.%m.%Y;%H:%M};{clock(start, at + 1):%H:%M};{-wh / 1000};0;".replace(
            "-0.", "-0,"
        )
        for at, wh in enumerate(values)
    )
    return "\n".join(["Datum;Cas od;Cas do;IN-859182400000000001-O;OUT-859182400000000001-O", *rows])


def datadis(day, labels, **more):
    return [
        {
            "cups": "ES1",
            "date": day,
            "time": label,
            "consumptionKWh": at / 1000,
            "obtainMethod": "Real",
            **more,
        }
        for at, label in enumerate(labels, 1)
    ]


def hours(*numbers):
    return [f"{hour:02d}:00" for hour in numbers]


@pytest.mark.parametrize(("start", "quarters"), CHANGES)
@pytest.mark.parametrize(
    "write",
    [
        pytest.param(lambda wh, start: cr_msg({"1.9.0 G.01": wh}, start), id="CR_MSG"),
        pytest.param(lambda wh, start: sdat(series_66(wh, start)), id="SDAT-CH"),
        pytest.param(lambda wh, start: mscons(message(profile(wh, start))), id="MSCONS"),
        pytest.param(
            lambda wh, start: mscons(message(profile(wh, start, form="%Y%m%d%H%M"))), id="no offsets"
        ),
        pytest.param(edc, id="EDC"),
    ],
)
def test_a_day_on_which_the_clock_changes_needs_no_flag(tmp_path, write, start, quarters):
    wh = list(range(1, quarters + 1))
    (series,) = read(tmp_path, write(wh, start)).series
    assert starts(series) == [clock(start, at).isoformat() for at in range(quarters)]
    assert (energy(series), set(series.seconds)) == ({"import": wh}, {900})


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    "write",
    [
        lambda wh, day, final: cr_msg(
            {"1.9.0 G.01": wh}, created=f"2025-06-{day}T06:00:00Z", mark="L1" if final else "L3"
        ),
        lambda wh, day, final: sdat(
            series_66(wh, condition="" if final else "21"), created=f"2025-06-{day}T06:00:00Z"
        ),
        lambda wh, day, final: mscons(
            message(profile(wh, qualifier=220 if final else "Z18"), created=f"202506{day}0600?+00")
        ),
    ],
    ids=["CR_MSG", "SDAT-CH", "MSCONS"],
)
def test_the_better_quality_wins_and_then_the_later_document(tmp_path, write, order):
    files = [write([1, 2], 18, True), write([3], 19, True), write([0, 0, 9], 20, False)]
    (series,) = read(tmp_path, *files[::order]).series
    assert energy(series) == {"import": [3, 2, 9]}
    assert series.quality["import"].tolist() == [MEASURED, MEASURED, PROVISIONAL]
    assert series.issued == datetime(2025, 6, 20, 6, tzinfo=UTC).timestamp()
    with pytest.raises(InputError, match="differs from"):
        read(tmp_path, write([1, 2], 18, True), write([1, 5], 18, True))


@pytest.mark.parametrize(
    ("registers", "shared"),
    [
        ({"2.9.0 P.01": [100, 800]}, [500, 0]),
        ({"2.9.0 G.01T": [300, 400], "2.9.0 P.01T": [100, 50], "2.9.0 P.01": [9, 9]}, [200, 350]),
    ],
)
def test_a_producers_allocation_is_what_took_part_less_its_surplus(tmp_path, registers, shared):
    record = cr_msg({"2.9.0 G.01": [600, 800], **registers}, more="<c:ECID>AT9</c:ECID>")
    (series,) = read(tmp_path, f"<Envelope><Body>{record}</Body></Envelope>").series
    assert (energy(series), series.allocated_wh["export"].tolist()) == ({"export": [600, 800]}, shared)


def test_a_consumers_five_registers_give_one_reading_and_one_allocation(tmp_path):
    codes = ("1.9.0 G.01T", "2.9.0 G.02", "1.9.0 G.01", "2.9.0 G.03R", "2.9.0 G.03")
    text = cr_msg({code: [wh] for code, wh in zip(codes, (5, 7, 10, 3, 4), strict=True)})
    for spelling in (text, f"<!-- -->{text}"):
        (series,) = read(tmp_path, spelling).series
        assert (energy(series), series.allocated_wh["import"].tolist()) == ({"import": [10]}, [4])


def test_p01_is_a_reading_only_outside_a_community(tmp_path):
    assert energy(read(tmp_path, cr_msg({"1.9.0 P.01": [5, 6]})).series[0]) == {"import": [5, 6]}
    for code in ("1.9.0 P.01", "2.9.0 P.01"):
        with pytest.raises(InputError, match=r"no metered energy|no readings"):
            read(tmp_path, cr_msg({code: [5, 6]}, more="<c:ECID>AT9</c:ECID>"))


def test_sdat_has_both_directions_under_one_id_and_may_skip_a_position(tmp_path):
    text = sdat(
        series_66([1, 2, 3], condition="56"),
        series_66([7, 8, 9], product="8716867000047"),
        series_66([4, None, 6], side="Production"),
        series_66([5], point="CH2"),
    )
    first, second = read(tmp_path, text).series
    assert energy(first) == {"import": [1, 2, 3], "export": pytest.approx([4, np.nan, 6], nan_ok=True)}
    assert set(first.quality["import"]) == {SUBSTITUTE}
    assert (second.member, energy(second)) == ("CH2", {"import": [5]})


def test_a_swiss_communitys_three_products_may_come_in_three_files(tmp_path):
    products = {"2404050010123": [2, 3], "2404050010124": [8, 17], "8716867000030": [10, 20]}
    files = [sdat(series_66(wh, product=product)) for product, wh in products.items()]
    (series,) = read(tmp_path, *files).series
    assert (energy(series), series.allocated_wh["import"].tolist()) == ({"import": [10, 20]}, [2, 3])
    with pytest.raises(InputError, match="has the allocation of 'CH1', and no readings"):
        read(tmp_path, files[0])
    (alone,) = salvage_meters(tmp_path / "home.csv", Hints(), "")[0].series
    assert (alone.wh, alone.allocated_wh["import"].tolist()) == ({}, [2, 3])


def test_mscons_has_many_messages_points_and_registers(tmp_path):
    text = mscons(
        message(
            profile([1, 2]) + profile([3, 4], code="2.29.0", qualifier=67) + profile([9, 9], code="5.29.0")
        ),
        message(
            profile([5], NOON + 2 * QUARTER)
            + "LOC+172+DE2'"
            + profile([4000, 8000], code="1.5.0", unit=":KWT")
        ),
        message(profile([1, 2], code="1.29.1") + profile([10, 20], code="1.29.2"), "DE3"),
        message(profile([6], unit=":KWH") + profile([7], NOON + QUARTER, qualifier=20), "DE4"),
    )
    wrapped = "\r\n".join(text[at : at + 80] for at in range(0, len(text), 80))
    meters = read(tmp_path, wrapped + "\n" + mscons(message(profile([8], code="1.10.0"), "DE5")))
    assert {one.member: energy(one) for one in meters.series} == {
        "DE1": {"import": [1, 2, 5], "export": pytest.approx([3, 4, np.nan], nan_ok=True)},
        "DE2": {"import": [1000, 2000]},
        "DE3": {"import": [11, 22]},
        "DE4": {"import": [6]},
        "DE5": {"import": [8]},
    }
    assert meters.series[0].quality["export"].tolist() == [SUBSTITUTE, SUBSTITUTE, UNSTATED]


def test_two_registers_for_one_direction_are_not_added_and_one_can_be_left_out(tmp_path):
    text = mscons(message(profile([1, 2]) + profile([5, 6], code="1.9.0")))
    with pytest.raises(InputError, match="leave one out with --column"):
        read(tmp_path, text)
    assert energy(read(tmp_path, text, columns={"1-1:1.9.0": "ignore"}).series[0]) == {"import": [1, 2]}


def test_mscons_may_give_one_start_and_a_length(tmp_path):
    body = "DTM+163:202506171100?+01:303'DTM+672:15:806'LIN+1'PIA+5+1-1:1.29.0*255:SRW'QTY+220:1,5'QTY+220:2'"
    (series,) = read(tmp_path, mscons(message(body, "::87:CH7"))).series
    assert (series.member, series.starts[0], energy(series)) == (
        "CH7",
        NOON.timestamp(),
        {"import": [1500, 2000]},
    )


def test_a_faulty_series_costs_no_other_when_salvaged(tmp_path):
    (tmp_path / "a").write_text(
        mscons(message(profile([1]).replace("0.001", "x")), message(profile([2]), "DE2"))
    )
    meters, faults = salvage_meters(tmp_path / "a", Hints(), "")
    assert ([one.member for one in meters.series], faults) == (
        ["DE2"],
        (f"{tmp_path / 'a'}: DE1: 'x' is not a number",),
    )


def test_a_wrong_count_of_segments_is_warned_of(tmp_path):
    assert (
        "says that it has '11' segments"
        in read(tmp_path, mscons(message(profile([1])).replace("NAD+DP'", ""))).notes[0]
    )


@pytest.mark.parametrize(
    ("day", "labels", "start"),
    [
        ("2025/10/26", hours(1, 2, 3, *range(3, 25)), CHANGES[1][0]),
        ("2025/10/26", hours(1, 2, *range(2, 25)), CHANGES[1][0]),
        ("2025/10/26", hours(*range(1, 26)), CHANGES[1][0]),
        ("2025/03/30", hours(1, 2, *range(4, 25)), CHANGES[0][0]),
        ("2025/03/30", hours(1, *range(3, 25)), CHANGES[0][0]),
        ("2025/03/30", hours(*range(1, 24)), CHANGES[0][0]),
    ],
)
def test_datadis_labels_a_change_of_the_clock_in_three_ways(tmp_path, day, labels, start):
    (series,) = read(tmp_path, json.dumps(datadis(day, labels)), timezone="Europe/Madrid").series
    assert series.starts.tolist() == [start.timestamp() + 3600 * at for at in range(len(labels))]
    assert energy(series) == {"import": list(range(1, len(labels) + 1))}


def test_datadis_may_wrap_quarter_hours_with_nulls_and_estimates(tmp_path):
    records = datadis("2025/06/17", ["12:15", "12:30", "12:45", "13:00"], surplusEnergyKWh=None)
    records[1]["obtainMethod"], records[2]["consumptionKWh"] = "Estimada", None
    records[3] |= {"obtainMethod": "", "consumptionKWh": 0}
    text = json.dumps({"timeCurve": records, "distributorError": []})
    (series,) = read(tmp_path, text, timezone="Europe/Madrid").series
    assert (series.starts[0], series.interval_seconds, energy(series)) == (
        NOON.timestamp(),
        900,
        {"import": [1, 2, 0]},
    )
    assert series.quality["import"].tolist() == [MEASURED, SUBSTITUTE, PROVISIONAL]
    with pytest.raises(InputError, match="--timezone Europe/Madrid"):
        read(tmp_path, text)


def test_home_assistant_adds_its_tariffs_and_leaves_out_what_it_worked_out(tmp_path):
    text = """entity_id,type,unit,2025-06-17T10:00:00.000Z,2025-06-17T11:00:00.000Z
sensor.t1,grid_consumption,kWh,0.25,
sensor.t2,grid_consumption,kWh,0.5,1e-3
sensor.out,grid_return,kWh,0,2
sensor.pv,solar_production,kWh,1,3
sensor.gas,gas_consumption,kWh,7,7
sensor.oven,device_consumption,kWh,1,1
,calculated_consumed_grid,kWh,0.75,0.001"""
    assert energy(read(tmp_path, text).series[0]) == {
        "import": [750, 1],
        "export": [0, 2000],
        "generation": [1000, 3000],
    }


def test_edc_gives_no_allocation_where_out_is_no_part_of_in(tmp_path):
    meters = read(tmp_path, edc([100, 200]).replace("-0,2;0;", "-0,2;-0,5;"))
    assert meters.series[0].allocated_wh["import"] == pytest.approx([100, np.nan], nan_ok=True)
    assert "OUT is no part of IN" in meters.notes[0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (cr_msg({"1.9.0 G.01": [1]}).replace("KWH", "M3"), "'M3' is not a unit of energy"),
        (cr_msg({"1.9.0 G.01": [1]}).replace("0.001", "NaN"), "'NaN' is not a number"),
        (cr_msg({"1.9.0 G.01": [1]}).replace("AT1", ""), "not the number of a metering point"),
        (cr_msg({"1.9.0 G.01": [1]}).replace("12:15", "11:15"), "does not end after it starts"),
        (
            cr_msg({"1.9.0 G.01": [1, 2]}).replace("12:15:00+02:00</c:DTT", "12:20:00+02:00</c:DTT"),
            "overlaps",
        ),
        (cr_msg({"1.8.0": [1]}), "no metered energy by interval"),
        (cr_msg({"1.9.0 G.01": [1]})[:-30], "line 1: is not valid XML"),
        ('<!DOCTYPE a [<!ENTITY b "c">]>' + sdat(), "defines XML entities"),
        (sdat(series_66([1]), status=1), "SDAT-CH cancellation"),
        (sdat(series_66([1, 2])).replace("<Sequence>2", "<Sequence>3"), "not within the series' interval"),
        (sdat(series_66([1, 2])).replace("<Sequence>2", "<Sequence>1"), "two different readings"),
        (sdat(series_66([1])).replace("MIN", "MON"), "a resolution such as 15 MIN"),
        (sdat(series_66([1], side="Exchange")), "one point of consumption or production"),
        (sdat(series_66([-1])), "wrong sign"),
        (mscons(message(profile([1]), function=1)), "MSCONS cancellation"),
        (mscons(message(profile([1])))[:-12], "cut short"),
        (mscons(message(profile([1])))[:-8], "no closing UNZ"),
        (mscons(message(message(profile([1])))), "cannot be nested"),
        (mscons(message(profile([1]) + "QTY+220:5'")), "lacks its start or its end"),
        (mscons(message(profile([1], code="1.8.0"))), "no load profile"),
        (mscons(message(profile([1]).replace("171215", "181200"))), "no load profile"),
        (mscons(message(profile([1]).replace("0617", "1317"))), "is not a time"),
        (edc([1, 2]).replace("-O", "-D"), "wrong sign"),
        (edc([1, 2]).replace("IN-859182400000000001", "IN-859182400000000002"), "has no IN"),
        (edc([1, 2, 3]).replace("12:45", "12:50"), "not all of one length"),
        (json.dumps(datadis("2025/06/17", hours(0, 1))), "a time is 00:00"),
        (json.dumps(datadis("2025/06/17", hours(24, 25))), "does not have 25 hours"),
        (json.dumps([*datadis("2025/06/17", hours(1)), 7]), "record 2 lacks"),
        ('[{"cups":\n', "line 2: is not valid JSON"),
        ("entity_id,type,unit,2025-05-01T00:00Z,2025-06-01T00:00Z\na,grid_consumption,kWh,1,2", "by month"),
    ],
    ids=lambda value: value[:30],
)
def test_a_faulty_file_is_refused_with_its_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text, timezone="Europe/Berlin")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (sdat("<a>" * 100 + "</a>" * 100), "100 levels of nesting for XML"),
        ("<ConsumptionRecord>" + "<a>" * 500_000, "100 levels of nesting for XML"),
        ("<feed>" + "<a>" * 100, "100 levels of nesting for XML"),
        ("[" * 101 + "]" * 101, "100 levels of nesting for JSON"),
        ("[" * 500_000, "100 levels of nesting for JSON"),
        ("UNB+" + ":" * 500_000, "limit of 4,000 characters"),
    ],
    ids=lambda value: value[:30],
)
def test_nesting_is_limited(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("name", "module", "limit", "cause"),
    [
        ("sdat_e66.xml", xml_tree, "MAX_XML_BYTES", "MB for XML"),
        ("eda_cr_msg.xml", xml_tree, "MAX_XML_TAGS", "tags for XML"),
        ("mscons.txt", edifact, "MAX_EDIFACT_BYTES", "MB for EDIFACT"),
        ("datadis.json", formats, "MAX_JSON_BYTES", "MB for JSON"),
    ],
)
def test_size_is_limited(tmp_path, monkeypatch, name, module, limit, cause):
    monkeypatch.setattr(module, limit, 100)
    with pytest.raises(InputError, match=cause):
        read(tmp_path, (COMMUNITIES / name).read_text())


@pytest.mark.parametrize("header", ["Dato/klokkeslett", "Dato;Time"])
def test_hours_written_as_kl_are_read_in_a_meter_file_too(tmp_path, header):
    gap = ";" if ";" in header else " "
    rows = "".join(
        f"2025-02-18{gap}Kl. {hours};{kwh}\n" for hours, kwh in (("22-23", "1,5"), ("23-00", "2,25"))
    )
    (series,) = read(tmp_path, f"{header};Forbruk kWh\n{rows}", timezone="Europe/Oslo").series
    assert (series.starts.tolist(), energy(series)) == ([1739912400, 1739916000], {"import": [1500, 2250]})
