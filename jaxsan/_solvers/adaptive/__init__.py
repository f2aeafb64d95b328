"""`adaptive_san`, the default solver. docs/adaptive-san.md describes it."""

METRICS = ("auto", "full", "diagonal")
