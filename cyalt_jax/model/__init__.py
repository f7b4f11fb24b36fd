"""Lifetime models and their parts: distributions, links and stress profiles."""
