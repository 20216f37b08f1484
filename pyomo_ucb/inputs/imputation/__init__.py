"""Imputation of missing and censored values, so that every formulation sees complete observations."""
