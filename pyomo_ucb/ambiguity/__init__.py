"""Sets of weights or distributions, and the worst case over each."""
