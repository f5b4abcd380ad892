"""The seven lot auctions among five offices, in a sunny week and a dull one."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from statistics import fmean

import numpy as np

from peerwatt.files.clock import DAY
from peerwatt.market.indices import volume_wh, welfare
from peerwatt.meters.slots import SlotGrid
from peerwatt.simulation.indices import Row, money
from peerwatt.simulation.meter_indices import tradable_wh
from peerwatt.simulation.settings import Settings
from peerwatt.simulation.simulator import simulate
from peerwatt.simulation.studies.study import Claim, Study, figure
from peerwatt.simulation.synthetic import Profiles

SINGLE_UNIT = ("english", "dutch", "lot-first-price", "lot-second-price", "lot-mixed")
MULTI_UNIT = ("lot-uniform", "lot-discriminatory")
_SKIES = {"sunny": (0.8, 1.0), "dull": (0.2, 0.5)}
_PEAK_WATTS = (7000, 5000, 3000, 0, 0)


def run(seed: int) -> Study:
    settings = Settings(forecast="perfect", strategy="limit", seed=seed)
    rows = []
    for week, clearness in _SKIES.items():
        profiles = Profiles(7 * 24, 3600, seed)
        sky = profiles.sky(*clearness)
        offices = {
            f"office-{n}": (profiles.office(), profiles.solar(sky, w)) for n, w in enumerate(_PEAK_WATTS, 1)
        }
        grid = profiles.grid(offices)
        rows += [_row(week, grid, replace(settings, mechanism=name)) for name in SINGLE_UNIT + MULTI_UNIT]
    data = (
        "Synthetic: five offices, three with 3 to 7 kW of solar, for a week of hours under a clear sky and "
        "under a cloudy one. Forecasts are perfect. The band is 0.10 to 0.20, reserves are 0.11 and maxima "
        "0.19."
    )
    return Study("The lot auctions in a sunny and a dull week", data, rows, list(_findings(rows)), labels=2)


def _row(week: str, grid: SlotGrid, settings: Settings) -> Row:
    outcome = simulate(grid, settings)
    auctions = outcome.histories[0].auctions
    traded_wh: Counter[int] = Counter()
    for auction in auctions:
        traded_wh[(auction.start - grid.start) // DAY] += volume_wh(auction.trades)
    daily_wh = np.reshape(tradable_wh(grid.net_wh), (-1, 24)).sum(axis=1).tolist()
    gains = welfare([trade for auction in auctions for trade in auction.trades])
    return {
        "mechanism": settings.mechanism,
        "week": week,
        "traded_kwh": outcome.traded_wh / 1000,
        "share_traded": outcome.traded_wh / outcome.tradable_wh,
        "worst_day": min(traded_wh[day] / wh for day, wh in enumerate(daily_wh) if wh),
        "saving": money(outcome.saving),
        "sellers_share": gains.sellers / gains.total,
    }


def _findings(rows: Sequence[Row]) -> Iterator[Claim]:
    def figures(names: Sequence[str], key: str) -> list[float]:
        return [figure(row, key) for row in rows if row["mechanism"] in names]

    least = min(figures(MULTI_UNIT, "share_traded"))
    yield Claim("The multi-unit auctions trade 100% of the tradable energy", f"{least:.1%}", least == 1)
    worst, week = min(figures(SINGLE_UNIT, "worst_day")), min(figures(SINGLE_UNIT, "share_traded"))
    ours = f"{worst:.1%} on the worst day, and {week:.1%} in the worst week"
    yield Claim("The single-unit auctions trade over 96% of it each day", ours, worst > 0.96)
    for name, side in (
        ("lot-first-price", "sellers"),
        ("lot-second-price", "buyers"),
        ("lot-uniform", "buyers"),
    ):
        sellers_share = fmean(figures([name], "sellers_share"))
        share = sellers_share if side == "sellers" else 1 - sellers_share
        yield Claim(f"{name} favours {side}", f"{side} get {share:.0%} of the welfare", share > 0.5)
