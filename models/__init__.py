"""The papers' problems as ordinary Pyomo models.

Each module has `build()`, which returns an annotated model without data; `model`, one such; and
`sample(size, rng)`, which draws observations from the paper's distribution.
The module `networks` instead builds networks of any size.
"""
