"""Rebuilding and checking a market from its events."""
