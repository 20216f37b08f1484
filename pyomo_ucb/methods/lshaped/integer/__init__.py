"""The L-shaped method on models with integers."""
