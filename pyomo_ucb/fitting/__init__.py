"""A probability distribution fitted to few observations, and scenarios drawn from it. See docs/smoothed.md."""
