"""Designs, their cells and counts, and what is supposed of them: hypotheses and outliers."""
