"""Meter files in, readings on a slot grid out."""
