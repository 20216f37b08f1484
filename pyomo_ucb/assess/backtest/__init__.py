"""Walk through the rows in order, deciding for each from earlier rows alone."""
