"""Tables in other layouts, turned into one row an observation."""
