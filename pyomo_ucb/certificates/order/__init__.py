"""What the order of the observations shows: copies, drift and dependence, and what they do to a cost."""
