"""Keep constraints across scenarios on new data, with a stated confidence."""
