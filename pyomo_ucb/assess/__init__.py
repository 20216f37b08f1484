"""How good a decision is, and whether a promise holds."""
