"""L-shaped and progressive hedging for coupled scenarios. They share a master problem, and two sources of cuts."""
