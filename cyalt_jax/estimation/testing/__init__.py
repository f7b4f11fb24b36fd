"""Test statistics and their p-values."""
