"""How good a decision is, and whether a certificate holds."""
