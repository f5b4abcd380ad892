"""Writes a headline and blocks as one HTML file that needs, and is allowed, no network."""

import math
import re
from base64 import b64encode
from collections.abc import Sequence
from datetime import UTC, datetime, tzinfo
from functools import cache
from hashlib import sha256
from importlib.resources import files
from pathlib import Path

from jinja2 import Environment, StrictUndefined
from markupsafe import Markup

from peerwatt.files.output import write_text
from peerwatt.report.blocks import Block, Chart, ChartChoice, Headline, Section, Series, TableBlock

FORMAT_VERSION = 1
MAX_LISTED = 200
MAX_ROWS = 2_000

_SHADES = 5
_NUMERIC = re.compile(r"[-+]?[0-9][0-9,.e+-]*\s?\S{0,4}|-?")


def write_page(
    path: Path, title: str, headline: Headline, blocks: Sequence[Block], *, timezone: tzinfo = UTC
) -> None:
    """Writes the page atomically. `title` says what kind of report it is; times are shown in `timezone`.

    A table shows its first 2,000 rows and a headline its first 200 findings and notices, and each says so.
    """
    # The source map is not shipped, and a browser's developer tools would ask for it.
    library = read_asset("vendor/chart.umd.min.js").partition("//# sourceMappingURL")[0]
    script, style = read_asset("assets/page.js"), read_asset("assets/page.css")
    environment = html_environment()
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters.update(
        kind=lambda block: type(block).__name__, numeric_columns=_numeric_columns, shade=_shade
    )
    html = environment.from_string(read_asset("assets/page.html")).render(
        title=title,
        headline=headline,
        blocks=blocks,
        sections=[(place, block) for place, block in enumerate(blocks) if isinstance(block, Section)],
        charts={
            place: [_chart_data(chart, timezone) for chart in charts]
            for place, block in enumerate(blocks)
            if (charts := _charts_of(block))
        },
        policy=content_policy(style, library, script),
        style=Markup(style),
        scripts=[Markup(library), Markup(script)],
        version=FORMAT_VERSION,
        max_listed=MAX_LISTED,
        max_rows=MAX_ROWS,
    )
    write_text(path, html.encode(errors="replace").decode())


def html_environment() -> Environment:
    return Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)


@cache
def read_asset(name: str) -> str:
    return files("peerwatt.report").joinpath(name).read_text(encoding="utf-8")


def content_policy(style: str, *scripts: str) -> str:
    """A Content-Security-Policy that allows this style and these scripts, and no network."""
    script_src = f"script-src {' '.join(map(_hash, scripts))}; " if scripts else ""
    rest = "img-src data:; base-uri 'none'; form-action 'none'"
    return f"default-src 'none'; {script_src}style-src {_hash(style)}; {rest}"


def _hash(source: str) -> str:
    return f"'sha256-{b64encode(sha256(source.encode()).digest()).decode()}'"


def _numeric_columns(table: TableBlock) -> list[bool]:
    rows = table.rows[:MAX_ROWS]
    return [
        all(row[column] is None or _NUMERIC.fullmatch(str(row[column])) for row in rows)
        for column in range(len(table.header))
    ]


def _shade(share: float) -> int:
    return math.ceil(min(max(share, 0), 1) * _SHADES)


def _charts_of(block: Block) -> Sequence[Chart]:
    if isinstance(block, ChartChoice):
        return block.charts
    return [block] if isinstance(block, Chart) else []


def _chart_data(chart: Chart, timezone: tzinfo) -> dict[str, object]:
    clock = timezone if chart.time else None
    return {
        "title": chart.title,
        "kind": chart.kind,
        "xLabel": chart.x_label,
        "yLabel": chart.y_label,
        "rightLabel": chart.right_label,
        "note": chart.note,
        "time": chart.time,
        "series": [_series_data(series, clock) for series in chart.series],
        "band": [_series_data(series, clock) for series in chart.band or ()],
    }


def _series_data(series: Series, clock: tzinfo | None) -> dict[str, object]:
    xs: Sequence[float | str] = [x if isinstance(x, str) else float(x) for x, _ in series.points]
    if clock:
        xs = _on_wall_clock([float(x) for x in xs], clock)
    ys = [float(y) if y is not None and math.isfinite(y) else None for _, y in series.points]
    return {"name": series.name, "style": series.style, "right": series.right, "x": xs, "y": ys}


def _on_wall_clock(times: Sequence[float], timezone: tzinfo) -> list[float]:
    """Shifts Unix times so that UTC shows the local clock, whatever zone the reader's browser is in.

    The hour that autumn repeats stands still instead of drawing the line backwards.
    """
    shifted: list[float] = []
    for place, time in enumerate(times):
        wall = datetime.fromtimestamp(time, timezone).replace(tzinfo=UTC).timestamp()
        shifted.append(max(wall, shifted[-1]) if place and time >= times[place - 1] else wall)
    return shifted
