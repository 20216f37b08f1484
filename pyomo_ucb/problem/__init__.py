"""Pyomo models, creators, SMPS and tables in; arrays out."""
