"""A few invented lines in each layout of meter file."""

from typing import NamedTuple

from peerwatt.files.clock import spell_time
from peerwatt.meters.reader import Hints, read_meters
from tests.support.shared import ROOT

COMMUNITIES = ROOT / "tests" / "data" / "communities"


class Sample(NamedTuple):
    text: str
    hints: dict
    member: str
    first_start: str
    minutes: int
    wh: dict


def read(folder, *contents, **hints):
    """Saves each content as a file, home.csv and then home2.csv and so on, and reads them."""
    paths = [folder / f"home{number if number > 1 else ''}.csv" for number in range(1, len(contents) + 1)]
    for path, content in zip(paths, contents, strict=True):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_meters(paths, Hints(**hints))


def starts(series):
    return list(map(spell_time, series.starts, series.utc_offsets))


def energy(series):
    return {channel: values.tolist() for channel, values in series.wh.items()}


def nem12_day(date, value, quality="A", updated="", size=48):
    return f"300,{date},{','.join([value] * size)},{quality},,,{updated},\n"


def green_button(*streams, start=1709280000, offset=-28800):
    """A feed with a ReadingType, a MeterReading and a block for each (point, type's XML, values)."""

    def entry(address, content, related=""):
        links = f'<link rel="self" href="{address}"/><link rel="related" href="{related}"/>'
        return f"<entry>{links}<content>{content}</content></entry>\n"

    parts = [
        entry("Time/1", f"<e:LocalTimeParameters><e:tzOffset>{offset}</e:tzOffset></e:LocalTimeParameters>")
    ]
    parts += [entry(f"Point/{point}", "<e:UsagePoint/>") for point in sorted({one[0] for one in streams})]
    for number, (point, reading_type, values) in enumerate(streams):
        readings = "".join(
            f"<e:IntervalReading><e:timePeriod><e:duration>900</e:duration><e:start>{start + 900 * index}"
            f"</e:start></e:timePeriod><e:value>{value}</e:value></e:IntervalReading>\n"
            for index, value in enumerate(values)
        )
        address = f"Point/{point}/Reading/{number}"
        parts.append(entry(f"{address}/Block/1", f"<e:IntervalBlock>{readings}</e:IntervalBlock>"))
        parts.append(entry(address, "<e:MeterReading/>", f"Type/{number}"))
        parts.append(entry(f"Type/{number}", f"<e:ReadingType>{reading_type}</e:ReadingType>"))
    namespaces = 'xmlns="http://www.w3.org/2005/Atom" xmlns:e="http://naesb.org/espi"'
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<feed {namespaces}>\n{"".join(parts)}</feed>'


_CATEGORIES = (("GC", 0.5), ("CL", 1), ("GG", 0.1))
_HALF_HOURS = ",".join(f"{half // 2 % 24}:{half % 2 * 30:02d}" for half in range(1, 49))

SAMPLES = {
    "plain": Sample(
        """timestamp,member,consumption_kwh,generation_kwh
2024-03-01T10:00:00+05:30,Zoë,0.25,1.125
2024-03-01T11:00:00+05:30,Zoë,0.5,0""",
        {}, "Zoë", "2024-03-01T10:00:00+05:30", 60, {"consumption": [250, 500], "generation": [1125, 0]},
    ),
    "NEM12": Sample(
        "100,NEM12,202403030000,A,B\n200,N42,E1,E1,E1,N1,S1,kWh,30,\n" + nem12_day(20240301, ".25") + "900",
        {}, "N42", "2024-03-01T00:00:00+10:00", 30, {"import": [250] * 48},
    ),
    "Ausgrid": Sample(
        f"Customer,Postcode,Consumption Category,date,{_HALF_HOURS},Row Quality\n"
        + "".join(f"7,2000,{kind},2/05/2011,{f'{kwh},' * 48}\n" for kind, kwh in _CATEGORIES),
        {"timezone": "Australia/Sydney"}, "7", "2011-05-02T00:00:00+10:00", 30,
        {"consumption": [1500] * 48, "generation": [100] * 48},
    ),
    "PG&E with solar": Sample(
        """Account Number,5551234
TYPE,DATE,START TIME,END TIME,IMPORT (kWh),EXPORT (kWh),COST,NOTES
Electric usage,4/2/25,23:45,23:59,0.25,0.5,$0.10,
Electric usage,4/3/25,0:00,0:14,0.75,0,$0.30,""",
        {"timezone": "America/Los_Angeles"}, "5551234", "2025-04-02T23:45:00-07:00", 15,
        {"import": [250, 750], "export": [500, 0]},
    ),
    "SDG&E": Sample(
        """UOM,kWh
Meter Number,Date,Start Time,Duration,Consumption,Generation,Net
0512,6/1/25,11:45 AM,15,0.1,0.3,-0.2
0512,6/1/25,12:00 PM,15,0.2,0,0.2""",
        {"timezone": "America/Los_Angeles"}, "0512", "2025-06-01T11:45:00-07:00", 15,
        {"import": [100, 200], "export": [300, 0]},
    ),
    "ESB": Sample(
        """MPRN,Meter Serial Number,Read Value,Read Type,Read Date and End Time
1001,9,0.4,Active Import Interval (kW),02-06-2025 00:30
1001,9,1.2,Active Export Interval (kW),02-06-2025 00:30
1001,8,0.2,Active Import Interval (kW),02-06-2025 00:00
1001,8,0,Active Export Interval (kW),02-06-2025 00:00""",
        {"timezone": "Europe/Dublin"}, "1001", "2025-06-01T23:30:00+01:00", 30,
        {"import": [100, 200], "export": [0, 600]},
    ),
    "Octopus": Sample(
        """Consumption (kWh),Estimated Cost Inc. Tax (p),Start,End
0.125,3.1,2025-10-26T01:30:00+01:00,2025-10-26T01:00:00+00:00
0.25,6.2,2025-10-26T01:00:00+00:00,2025-10-26T01:30:00+00:00""",
        {}, "home", "2025-10-26T01:30:00+01:00", 30, {"import": [125, 250]},
    ),
    "Enedis production": Sample(
        """Identifiant PRM,Date de debut,Date de fin,Grandeur physique,Grandeur metier,Unite,Pas en minutes
0912,01/03/2024,31/03/2024,Energie active,Production,W,
Horodate,Valeur
2024-03-31T01:30:00+01:00,800
2024-03-31T03:00:00+02:00,600""",
        {}, "0912", "2024-03-31T01:00:00+01:00", 30, {"export": [400, 300]},
    ),
    "Enedis, one table": Sample(
        """Identifiant PRM,Date de début,Date de fin,Grandeur métier,Unité,Horodate,Valeur,Nature,Pas
0912,2024-03-01,2024-03-31,CONS,W,2024-03-02 10:15:00,800,B,PT15M""",
        {"timezone": "Europe/Paris"}, "0912", "2024-03-02T10:00:00+01:00", 15, {"import": [200]},
    ),
    "Fluvius in French": Sample(
        """Du (date),De (heure),Au (date),À (heure),Code EAN,Registre,Volume,Unité,Statut
03-06-2024,06:45:00,03-06-2024,07:00:00,5414,Prélèvement Nuit,,kWh,Pas de consommation
03-06-2024,07:00:00,03-06-2024,07:15:00,5414,Prélèvement Jour,0.125,kWh,Lu
03-06-2024,07:00:00,03-06-2024,07:15:00,5414,Capacitif,0.9,kVArh,Lu""",
        {"timezone": "Europe/Brussels"}, "5414", "2024-06-03T06:45:00+02:00", 15, {"import": [0, 125]},
    ),
    "E-REDES": Sample(
        """CPE,PT0002000012345678AB
Data,Hora,Consumo registado (kW),Estado,Injeção registada (kW),Estado
2024/07/01,12:15,0.4,Real,2.0,Real
2024/07/01,12:30,0.8,Real,0,Real""",
        {"timezone": "Europe/Lisbon"}, "PT0002000012345678AB", "2024-07-01T12:00:00+01:00", 15,
        {"import": [100, 200], "export": [500, 0]},
    ),
    "Spain with export": Sample(
        """CUPS,Fecha,Hora,AE_kWh,AS_KWh,AE_AUTOCONS_kWh,REAL/ESTIMADO
ES01,01/07/2024,1,0.35,0,0.1,R
ES01,01/07/2024,2,0.25,0.5,0.1,R""",
        {"timezone": "Europe/Madrid"}, "ES01", "2024-07-01T00:00:00+02:00", 60,
        {"import": [350, 250], "export": [0, 500]},
    ),
    "Enphase": Sample(
        """Date/Time,Energy Produced (Wh),Energy Consumed (Wh),Stored in batteries (Wh)
2024-07-01 12:00:00 -0700,900,300,50
2024-07-01 12:15:00 -0700,800,200,50
Total,1700,500,100""",
        {}, "home", "2024-07-01T12:00:00-07:00", 15, {"consumption": [300, 200], "generation": [900, 800]},
    ),
    "Home Assistant": Sample(
        """entity_id,state,last_changed
sensor.in,100.5,2024-07-01T10:00:00.000Z
sensor.in,unavailable,2024-07-01T10:20:00.000Z
sensor.in,100.75,2024-07-01T11:00:00.000Z
sensor.in,101.25,2024-07-01T12:00:00.000Z
switch.lamp,on,2024-07-01T10:00:00.000Z""",
        {"columns": {"sensor.in": "import_kwh"}}, "home", "2024-07-01T10:00:00+00:00", 60,
        {"import": [250, 500]},
    ),
    "a P1 reader's registers": Sample(
        """time,Import T1 kWh,Import T2 kWh,Export T1 kWh,L1 max W
2024-07-01 10:00,8000.1,5000.0,300.5,900
2024-07-01 10:15,8000.2,5000.0,300.5,950
2024-07-01 10:30,8000.4,5000.05,300.5,700""",
        {"timezone": "Europe/Amsterdam"}, "home", "2024-07-01T10:00:00+02:00", 15,
        {"import": [100, 250], "export": [0, 0]},
    ),
    "an inverter with a row of units": Sample(
        """Datum und Uhrzeit,PV Produktion,Verbrauch,Direkt verbraucht
[dd.MM.yyyy HH:mm],[Wh],[Wh],[Wh]
01.07.2024 10:00,200.5,50,50
01.07.2024 10:05,100,70,70""",
        {"timezone": "Europe/Vienna"}, "home", "2024-07-01T10:00:00+02:00", 5,
        {"consumption": [50, 70], "generation": [200.5, 100]},
    ),
    "an unknown layout": Sample(
        "kdy,kdo,odber\n2024-07-01 10:30,Eva,400\n2024-07-01 11:00,Eva,200",
        {"timezone": "+02:00", "columns": {"kdo": "member", "Odber": "import"}, "unit": "W", "stamp": "end"},
        "Eva", "2024-07-01T10:00:00+02:00", 30, {"import": [200, 100]},
    ),
}  # fmt: skip
