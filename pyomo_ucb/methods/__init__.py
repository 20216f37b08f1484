"""Ways to minimise a worst-case cost. No formulation is named here."""
