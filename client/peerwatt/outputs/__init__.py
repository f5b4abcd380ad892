"""Results as tables, for CSV, JSON and notebooks."""
