"""A function of the data, called once for each observation."""
