"""Measures Peerwatt against its targets. Run with `scripts/benchmark`."""
