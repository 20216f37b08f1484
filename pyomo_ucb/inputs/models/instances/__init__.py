"""Models that are made from Pyomo data files: AbstractModels and PySP trees."""
