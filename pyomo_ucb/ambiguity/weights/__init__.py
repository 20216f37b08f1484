"""Sets of weights on the sample."""
