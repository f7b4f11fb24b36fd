"""Lifetime models, their parts, and the hypotheses and outliers that are stated in their terms."""
