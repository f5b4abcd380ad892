from contextlib import ExitStack

import pytest

from tests.support.browser import chromium, visit


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@pytest.fixture
def opened(browser):
    """Opens a file, and fails the test if the page logged an error or asked for anything."""
    visits = []
    with ExitStack() as stack:

        def open_file(path, **options):
            visits.append(stack.enter_context(visit(browser, path.as_uri(), **options)))
            return visits[-1].page

        yield open_file
    assert [(seen.errors, seen.requests) for seen in visits] == [([], [])] * len(visits)
