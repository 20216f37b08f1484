"""What progressive hedging does differently on a linear model with integers."""
