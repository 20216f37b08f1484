"""A function of the data, called once for each row."""
