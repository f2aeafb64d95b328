"""The engine: it minimises any smooth function that can give its gradient and Hessian products.

Read it from `epoch`, which calls `descent`. That has `learning` build a `metric`, and takes steps
that are made of `secants`, `newton`, `search` and `stop`. `plan` holds every choice that goes by
size, and `control` runs it all in Python or in a trace. docs/adaptive-san.md is the guide.
"""
