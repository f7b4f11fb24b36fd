"""Robust posteriors: the prior, the density, its modes, the chains and their checks."""
