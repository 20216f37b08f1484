"""Scenarios for one period: a prediction from its features, plus the errors of past predictions."""
