"""The observations, and what was recorded of them."""
