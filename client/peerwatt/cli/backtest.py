"""Shows a backtest to people and to scripts. Import it late: it loads the report's libraries."""

from collections.abc import Iterator, Mapping
from datetime import UTC
from pathlib import Path

from peerwatt.agents.forecasts import LEVELS
from peerwatt.cli.output import print_table, say
from peerwatt.files.arrays import Floats
from peerwatt.meters.notes import count
from peerwatt.report.blocks import Block, Chart, ChartChoice, Headline, Series, TableBlock
from peerwatt.report.page import write_page
from peerwatt.simulation.backtest import Backtest, Score
from peerwatt.simulation.scenario import Member, Period
from peerwatt.simulation.summary import describe_period

MAX_CHARTED_MEMBERS = 50
MAX_CHARTED_SLOTS = 1_000

_ERRORS = "model", "MAE Wh", "RMSE Wh", "bias Wh", "consumption MAPE", "generation MAPE"
_COVERAGE_TITLE = "Share of readings at or below each quantile"


def print_backtest(result: Backtest) -> None:
    """Prints each model's errors, and the coverage of those that give quantiles."""
    scores = result.scores()
    say(_describe(result))
    say()
    print_table("Forecast errors", _ERRORS, _error_rows(scores))
    if rows := [
        [model, *(f"{share:.0%}" for share in score.coverage.values())]
        for model, score in scores.items()
        if score.coverage
    ]:
        print_table(_COVERAGE_TITLE, ["model", *(f"{level:.0%}" for level in LEVELS)], rows)
    say(_verdict(scores, _best(scores)) + ".")
    for note in result.first.notes:
        say(f"Note: {note}")


def write_backtest_report(result: Backtest, path: Path) -> None:
    """Writes the charted report."""
    scores, period = result.scores(), result.first.period
    best = _best(scores)
    members = result.scenarios[best].members
    maes = Series("MAE", [(model, score.mae_wh) for model, score in scores.items()])
    by_member = [[name, *map(_show, own.values())] for name, own in result.member_mae_wh().items()]
    limits = [
        f"The first {MAX_CHARTED_MEMBERS} members are charted." * (len(members) > MAX_CHARTED_MEMBERS),
        f"The last {MAX_CHARTED_SLOTS:,} slots are charted." * (len(period) > MAX_CHARTED_SLOTS),
    ]
    blocks: list[Block] = [
        ChartChoice(
            f"Net load and its forecast by {best}",
            "Member",
            [_member_chart(member, period) for member in members[:MAX_CHARTED_MEMBERS]],
            note=" ".join(["Below zero the member exports.", *filter(None, limits)]),
        ),
        Chart("Mean absolute error", "bar", [maes], y_label="Wh", half=True),
        *_coverage_charts(scores),
        TableBlock(
            "Forecast errors", _ERRORS, _error_rows(scores), "MAPE leaves out the slots that read zero."
        ),
        TableBlock("Mean absolute error by member, in Wh", ["member", *scores], by_member),
    ]
    headline = Headline(_verdict(scores, best), _describe(result), notices=result.first.notes)
    write_page(path, "Forecast backtest", headline, blocks, timezone=period.begins.tzinfo or UTC)


def _describe(result: Backtest) -> str:
    return f"{count(len(result.first.members), 'member')}; {describe_period(result.first.period)}."


def _best(scores: Mapping[str, Score]) -> str:
    return min(scores, key=lambda model: (scores[model].mae_wh is None, scores[model].mae_wh or 0))


def _verdict(scores: Mapping[str, Score], best: str) -> str:
    if scores[best].mae_wh is None:
        return "No slot could be scored: a forecast needs a reading at least two slots earlier"
    return f"The lowest mean absolute error is {_show(scores[best].mae_wh)} Wh, by {best}"


def _error_rows(scores: Mapping[str, Score]) -> list[list[str]]:
    return [
        [
            model,
            *map(_show, (score.mae_wh, score.rmse_wh, score.bias_wh)),
            _show(score.consumption_mape_percent, "%"),
            _show(score.generation_mape_percent, "%"),
        ]
        for model, score in scores.items()
    ]


def _member_chart(member: Member, period: Period) -> Chart:
    def points(wh: Floats) -> list[tuple[int, float]]:
        return list(zip(period.starts, wh.tolist(), strict=True))[-MAX_CHARTED_SLOTS:]

    band = None
    if (quantiles_wh := member.forecast.quantiles_wh) is not None:
        low, high = (Series(f"{LEVELS[end]:.0%} quantile", points(quantiles_wh[:, end])) for end in (0, -1))
        band = low, high
    lines = [
        Series("Metered", points(member.load_wh)),
        Series("Forecast", points(member.forecast.net_wh), "dashed"),
    ]
    return Chart(member.name, "line", lines, y_label="Wh", time=True, band=band)


def _coverage_charts(scores: Mapping[str, Score]) -> Iterator[Chart]:
    lines = [Series(model, list(score.coverage.items())) for model, score in scores.items() if score.coverage]
    if lines:
        ideal = Series("Calibrated", [(level, level) for level in LEVELS], "dashed")
        yield Chart(_COVERAGE_TITLE, "line", [*lines, ideal], "quantile", "share", half=True)


def _show(value: float | None, unit: str = "") -> str:
    return "-" if value is None else f"{value:,.1f}{unit}"
