"""Other people's data, which tests read where it is present and skip where it is not."""

from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
BOOKS = ROOT / "tests" / "data" / "books"


def shared_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"third-party data {name} is not beside this checkout")
    return path
