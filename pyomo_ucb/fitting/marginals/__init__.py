"""The distribution of each column on its own."""
