"""Files and objects as sheets of cells, which are not yet read as numbers or dates."""
