"""The outcomes that a sample may have missed, and what a decision would cost on them."""
