"""One search tree over an LP master with lazy cuts."""
