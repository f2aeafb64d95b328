"""The engine: it minimises any smooth function that can give its gradient and Hessian products.

Read it from `epoch`, which calls `descent`, whose steps are made of `metric`, `secants`, `newton`,
`search` and `stop`. `plan` holds every choice that goes by size. docs/adaptive-san.md is the guide.
"""
