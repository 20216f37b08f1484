"""Choose a formulation by cross-validation, and certify its decision with a charge for the choosing."""
