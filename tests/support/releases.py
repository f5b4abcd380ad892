"""Holding present output against a release's."""

import pytest

# Indices are floats, whose last digits may differ between machines. Money and energy must be exact.
INDEX_TOLERANCE = 1e-9


def assert_holds(now, released, where):
    if isinstance(released, dict):
        for key, value in released.items():
            assert key in now, f"{where}.{key} is gone"
            assert_holds(now[key], value, f"{where}.{key}")
    elif isinstance(released, list):
        assert len(now) == len(released), where
        for place, pair in enumerate(zip(now, released, strict=True)):
            assert_holds(*pair, f"{where}[{place}]")
    elif isinstance(released, float):
        assert now == pytest.approx(released, rel=INDEX_TOLERANCE), where
    else:
        assert (type(now), now) == (type(released), released), where
