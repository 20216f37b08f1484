"""Records as businesses keep them: logs of transactions, absent items, missing values and sold-out periods."""
