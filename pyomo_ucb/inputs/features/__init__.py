"""Scenarios for one day: a prediction from its features, plus the errors of past predictions."""
