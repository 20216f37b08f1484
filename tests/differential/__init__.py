"""Seeded random models through every method, against oracles that share nothing with the product."""
