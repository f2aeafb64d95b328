"""The engine: it minimises any function that can give it a `local_model`.

Read it from `epoch`, which calls `descent`. That has the model build a `metric`, and takes steps
that are made of `secants`, `newton`, `search` and `stop`, and with kinks of `proximal` and `faces`.
`plan` holds every choice that goes by size. docs/adaptive-san.md is the guide.
"""
