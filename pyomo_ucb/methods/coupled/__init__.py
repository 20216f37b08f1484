"""Minimise under constraints that couple the scenarios: on a mean, a CVaR or a probability."""
