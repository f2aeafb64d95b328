"""`adaptive_san`, the default solver. docs/adaptive-san.md derives it."""

METRICS = ("auto", "full", "diagonal")
