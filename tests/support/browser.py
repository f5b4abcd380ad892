"""Headless Chromium, with a watch on what a page logs and asks for."""

import os
import shutil
from contextlib import contextmanager
from typing import Any, NamedTuple

import pytest

DESKTOP = {"width": 1280, "height": 900}
PHONE = {"width": 375, "height": 740}

_PROGRAMS = ("chromium", "chromium-browser", "google-chrome")
_QUIET = (
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
)


class Visit(NamedTuple):
    """An open page, its console errors and warnings so far, and its requests for anything but itself."""

    page: Any
    errors: list[str]
    requests: list[str]


@contextmanager
def chromium():
    """A browser. Where there is none the test is skipped, or fails if CI=true."""
    program = next(filter(None, map(shutil.which, _PROGRAMS)), None)
    if program is None:
        give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        give_up("Chromium is not on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=_QUIET)
        try:
            yield browser
        finally:
            browser.close()


@contextmanager
def visit(browser, url, viewport=DESKTOP, **options):
    """Opens `url` in a fresh context. `options` are Playwright's, such as `color_scheme="dark"`."""
    with browser.new_context(viewport=viewport, **options) as context:
        seen = Visit(context.new_page(), [], [])
        seen.page.on("pageerror", lambda error: seen.errors.append(str(error)))
        seen.page.on(
            "console", lambda line: line.type in ("error", "warning") and seen.errors.append(line.text)
        )
        seen.page.on("request", lambda request: request.url != url and seen.requests.append(request.url))
        seen.page.goto(url)
        yield seen
