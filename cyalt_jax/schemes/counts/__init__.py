"""Counts between inspections."""
