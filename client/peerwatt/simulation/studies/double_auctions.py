"""The four classic double auctions in five communities, under a flat band and under time of use."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from peerwatt.files.clock import DAY
from peerwatt.market.indices import welfare
from peerwatt.market.orders import Band
from peerwatt.simulation.indices import Row, money
from peerwatt.simulation.scenario import Scenario, prepare
from peerwatt.simulation.settings import Settings
from peerwatt.simulation.simulator import play
from peerwatt.simulation.studies.study import Claim, Study, figure
from peerwatt.simulation.synthetic import Profiles

MECHANISMS = ("average", "mcafee", "trade-reduction", "vcg")
_SLOT_SECONDS = 300
_PEAK, _OFF_PEAK = Band(160_000, 200_000), Band(90_000, 150_000)
_PEAK_HOURS = range(14, 20)


def run(seed: int, communities: int = 5) -> Study:
    flat, settings = _scenario(seed, communities)
    hours = (start % DAY // 3600 for start in flat.period.starts)
    by_time = replace(flat.period, bands=[_PEAK if hour in _PEAK_HOURS else _OFF_PEAK for hour in hours])
    rows = [
        _row(tariff, scenario, replace(settings, mechanism=mechanism))
        for tariff, scenario in (("flat", flat), ("time of use", replace(flat, period=by_time)))
        for mechanism in MECHANISMS
    ]
    data = (
        f"Synthetic: {communities} communities of 10 homes, 10 homes with solar and 3 daytime vehicle "
        "chargers, for one day of 5-minute slots with a 2% fee. Forecasts are perfect, and prices are drawn "
        "across the band. The flat band is 0.09 to 0.20. Time of use is 0.16 to 0.20 from 14:00 to 20:00, "
        "and otherwise 0.09 to 0.15."
    )
    return Study("Four double auctions under two tariffs", data, rows, list(_findings(rows)), labels=2)


def _scenario(seed: int, communities: int) -> tuple[Scenario, Settings]:
    profiles = Profiles(DAY // _SLOT_SECONDS, _SLOT_SECONDS, seed)
    sky = profiles.sky(0.7, 1)
    members, chargers = {}, {}
    for community in range(1, communities + 1):
        for n in range(1, 11):
            members[f"c{community}-consumer-{n}"] = profiles.home(), profiles.nothing()
            roof = profiles.solar(sky, profiles.random.uniform(2000, 4000))
            members[f"c{community}-prosumer-{n}"] = profiles.home(), roof
        for n in range(1, 4):
            name, need_kwh = f"c{community}-charger-{n}", int(profiles.random.integers(10, 25))
            members[name] = profiles.nothing(), profiles.nothing()
            stay = {"arrival": f"{5 + 2 * n:02}:00", "departure": f"{11 + 2 * n}:00"}
            energy = {"capacity_kwh": 50, "charge_kw": 7, "departure_kwh": need_kwh, "trip_kwh": need_kwh}
            chargers[name] = {"vehicle": stay | energy}
    settings = Settings(
        slot_seconds=_SLOT_SECONDS,
        forecast="perfect",
        strategy="random",
        export_price="0.09",
        fee_bps=200,
        seed=seed,
        defaults={"bid_limit": 1, "ask_limit": 1},
        members=chargers,
    )
    grid = profiles.grid(members, {name: name.partition("-")[0] for name in members})
    return prepare(grid, settings), settings


def _row(tariff: str, scenario: Scenario, settings: Settings) -> Row:
    outcome = play(scenario, settings)
    auctions = (auction for history in outcome.histories for auction in history.auctions)
    gains = sum(welfare(auction.trades).total for auction in auctions)
    return {
        "mechanism": settings.mechanism,
        "tariff": tariff,
        "traded_kwh": outcome.traded_wh / 1000,
        "welfare": money(gains),
        "subsidy": money(outcome.subsidy),
        "net_welfare": money(gains - outcome.subsidy),
        "fees": money(outcome.fees),
    }


def _findings(rows: Sequence[Row]) -> Iterator[Claim]:
    def column(key: str, tariff: str = "flat") -> dict[str, float]:
        return {str(row["mechanism"]): figure(row, key) for row in rows if row["tariff"] == tariff}

    gross, net, kwh = column("welfare"), column("net_welfare"), column("traded_kwh")
    ours = f"{_ranking(gross)}; less its subsidy, vcg has {net['vcg']:.2f}"
    yield Claim("average has the most welfare", ours, gross["average"] == max(gross.values()))
    yield Claim("mcafee trades least", f"in kWh, {_ranking(kwh)}", kwh["mcafee"] == min(kwh.values()))
    falls = [1 - narrow / gross[name] for name, narrow in column("welfare", "time of use").items()]
    yield Claim(
        "Narrow bands lower welfare", f"lower by {min(falls):.0%} to {max(falls):.0%}", min(falls) > 0
    )


def _ranking(figures: dict[str, float]) -> str:
    return ", ".join(
        f"{name} {figures[name]:.2f}" for name in sorted(figures, key=lambda name: -figures[name])
    )
