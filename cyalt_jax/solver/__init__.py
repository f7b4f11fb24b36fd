"""Minimisation under bounds and constraints. It knows no statistics."""
