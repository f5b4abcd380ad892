"""A rolling backtest: each slot is forecast from what was known when it was auctioned, then scored."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from datetime import tzinfo
from typing import TYPE_CHECKING

import numpy as np

from peerwatt.agents.forecasts import FORECASTS, LEVELS
from peerwatt.errors import InputError
from peerwatt.files.arrays import Floats
from peerwatt.outputs.notebook import choose_frame, html_table, make_frame
from peerwatt.simulation.scenario import Member, MeterData, Progress, Scenario, on_grid, prepare
from peerwatt.simulation.settings import Settings

if TYPE_CHECKING:
    from pandas import DataFrame

_ERROR_COLUMNS = "forecast", "scored_slots", "mae_kwh", "rmse_kwh", "bias_kwh", "pinball_kwh"
MODELS = tuple(name for name in FORECASTS if name != "perfect")


@dataclass(frozen=True)
class Score:
    """A forecast's errors over the slots that have both a reading and a forecast.

    Attributes
    ----------
    scored_slots : int
        How many, counting each member's slot once. With none, every error is None.
    mae_wh, rmse_wh : float or None
        The mean absolute and the root mean square error of the net load.
    consumption_mape_percent, generation_mape_percent : float or None
        The mean absolute percentage error of each, leaving out the slots that read zero.
    pinball_wh : float or None
        The mean pinball loss of the quantiles, if the forecast has any.

    Examples
    --------
    >>> result = peerwatt.backtest(peerwatt.read_demo_meters(), peerwatt.Settings(days=1), ["perfect"])
    >>> result.scores()["perfect"].mae_wh
    0.0
    """

    scored_slots: int
    mae_wh: float | None
    rmse_wh: float | None
    bias_wh: float | None
    """The mean of forecast less reading."""
    consumption_mape_percent: float | None
    generation_mape_percent: float | None
    pinball_wh: float | None
    coverage: Mapping[float, float] | None
    """For each of `LEVELS`, the share of readings at or below that quantile."""
    interval_coverage: float | None
    """The share of readings from the lowest quantile to the highest."""


@dataclass(frozen=True)
class Backtest:
    """The same members and slots under each forecast, as `backtest` returns them.

    Examples
    --------
    >>> result = peerwatt.backtest(peerwatt.read_demo_meters(), peerwatt.Settings(days=1), ["yesterday"])
    >>> result.to_frame()["scored_slots"].tolist()
    [312]
    """

    scenarios: Mapping[str, Scenario]
    """The readings and forecasts under each model. They are not part of the API: use `to_frame("slots")`."""

    def __repr__(self) -> str:
        return f"<Backtest: {self._headline()}>"

    def _repr_html_(self) -> str:
        errors = {model: (one.mae_wh, one.rmse_wh, one.bias_wh) for model, one in self.scores().items()}
        rows = [
            (model, *("-" if wh is None else f"{wh:,.1f}" for wh in own)) for model, own in errors.items()
        ]
        return html_table(self._headline(), ("Forecast", "MAE Wh", "RMSE Wh", "Bias Wh"), rows)

    def _headline(self) -> str:
        members, slots = len(self.first.members), len(self.first.period)
        return f"{', '.join(self.scenarios)} on {members:,} members and {slots:,} slots"

    def as_json(self) -> dict[str, object]:
        """The object that `peerwatt forecast --json` prints."""
        return {
            "slots": len(self.first.period),
            "models": {model: asdict(score) for model, score in self.scores().items()},
            "members": [{"member": name, "mae_wh": maes} for name, maes in self.member_mae_wh().items()],
            "notes": list(self.first.notes),
        }

    def to_frame(self, table: str = "models", timezone: str | tzinfo = "UTC") -> "DataFrame":
        """One table of the results, in kWh. It needs pandas.

        Parameters
        ----------
        table : {"models", "members", "slots"}
            The errors of each forecast; the same for each member; or each member's net load in each slot,
            beside every forecast of it.
        timezone : str or datetime.tzinfo
            The zone of `slot_start`.

        Returns
        -------
        pandas.DataFrame
        """
        tables = {"models": self._models_frame, "members": self._members_frame, "slots": self._slots_frame}
        return choose_frame(tables, table, timezone)

    def _models_frame(self) -> "DataFrame":
        return make_frame(_ERROR_COLUMNS, (_error_row(*item) for item in self.scores().items()))

    def _members_frame(self) -> "DataFrame":
        rows = (
            (member.name, *_error_row(model, score([member])))
            for model, scenario in self.scenarios.items()
            for member in scenario.members
        )
        return make_frame(("member", *_ERROR_COLUMNS), rows)

    def _slots_frame(self) -> "DataFrame":
        rows = []
        for row, member in enumerate(self.first.members):
            forecasts_wh = (one.members[row].forecast.net_wh for one in self.scenarios.values())
            kwh = (np.column_stack([member.load_wh, *forecasts_wh]) / 1000).tolist()
            rows += [
                (member.name, start, *own) for start, own in zip(self.first.period.starts, kwh, strict=True)
            ]
        return make_frame(
            ("member", "slot_start", "net_kwh", *(f"{model}_kwh" for model in self.scenarios)), rows
        )

    @property
    def first(self) -> Scenario:
        """One of the scenarios, for what they all share: the period, the readings and the notes."""
        return next(iter(self.scenarios.values()))

    def scores(self) -> dict[str, Score]:
        """Each model's score over all members."""
        return {model: score(scenario.members) for model, scenario in self.scenarios.items()}

    def member_mae_wh(self) -> dict[str, dict[str, float | None]]:
        """By member, then by model."""
        return {
            member.name: {model: score([one.members[row]]).mae_wh for model, one in self.scenarios.items()}
            for row, member in enumerate(self.first.members)
        }


def backtest(
    meters: MeterData,
    settings: Settings | None = None,
    models: Sequence[str] = MODELS,
    progress: Progress | None = None,
) -> Backtest:
    """Forecasts the days that `settings` chooses with each of `models`, exactly as a run would.

    Parameters
    ----------
    meters : Meters or pandas.DataFrame
        The readings. Those before the chosen days are the forecasts' history.
    settings : Settings, optional
        The days, the length of a slot and any meter delay.
    models : sequence of str
        The forecasts to test. By default, all but `perfect`.
    progress : callable, optional
        Is told the forecasts done and the forecasts in all.

    Returns
    -------
    Backtest
        The forecasts and their errors in Wh.

    Examples
    --------
    >>> peerwatt.backtest(peerwatt.read_demo_meters(), peerwatt.Settings(days=1), ["yesterday", "weighted"])
    <Backtest: yesterday, weighted on 13 members and 24 slots>
    """
    settings, models = settings or Settings(), [models] if isinstance(models, str) else models
    if not models:
        raise InputError(f"name at least one forecast: {', '.join(FORECASTS)}")
    # Made first, so that a misspelt name is refused before any model has run.
    each = {model: replace(settings, forecast=model) for model in models}
    scenarios: dict[str, Scenario] = {}
    grid = on_grid(meters, settings.slot_seconds)

    def advance(members_done: int, members: int) -> None:
        if progress:
            progress(len(scenarios) * members + members_done, len(each) * members)

    for model, own in each.items():
        scenarios[model] = prepare(grid, own, advance)
    return Backtest(scenarios)


def score(members: Sequence[Member]) -> Score:
    """The errors of these members' forecasts, counting each member's slot once."""
    load_wh = np.concatenate([member.load_wh for member in members])
    errors_wh = np.concatenate([member.forecast.net_wh for member in members]) - load_wh
    scored = ~np.isnan(errors_wh)
    errors_wh = errors_wh[scored]
    pinball_wh = coverage = interval_coverage = None
    quantiles = [m.forecast.quantiles_wh for m in members if m.forecast.quantiles_wh is not None]
    if len(quantiles) == len(members) and scored.any():
        over_wh = (np.concatenate(quantiles) - load_wh[:, None])[scored]
        pinball_wh = _mean(over_wh * ((over_wh >= 0) - np.array(LEVELS)))
        coverage = dict(zip(LEVELS, (over_wh >= 0).mean(axis=0).tolist(), strict=True))
        interval_coverage = float(np.mean((over_wh[:, 0] <= 0) & (over_wh[:, -1] >= 0)))
    return Score(
        scored_slots=len(errors_wh),
        mae_wh=_mean(np.abs(errors_wh)),
        rmse_wh=float(np.sqrt(np.mean(errors_wh**2))) if scored.any() else None,
        bias_wh=_mean(errors_wh),
        consumption_mape_percent=_mape([(m.forecast.consumption_wh, m.consumption_wh) for m in members]),
        generation_mape_percent=_mape([(m.forecast.generation_wh, m.generation_wh) for m in members]),
        pinball_wh=pinball_wh,
        coverage=coverage,
        interval_coverage=interval_coverage,
    )


def _error_row(model: str, one: Score) -> Sequence[object]:
    errors_wh = one.mae_wh, one.rmse_wh, one.bias_wh, one.pinball_wh
    return model, one.scored_slots, *(np.nan if wh is None else wh / 1000 for wh in errors_wh)


def _mape(pairs: Sequence[tuple[Floats, Floats]]) -> float | None:
    """Of (forecasts, readings), leaving out the slots that read zero."""
    forecast_wh, read_wh = np.concatenate(pairs, axis=1)
    usable = (read_wh != 0) & ~np.isnan(forecast_wh + read_wh)
    return _mean(100 * np.abs(forecast_wh[usable] / read_wh[usable] - 1))


def _mean(values: Floats) -> float | None:
    return float(values.mean()) if values.size else None
