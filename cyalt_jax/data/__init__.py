"""Designs, and the counts or lifetimes that they yield."""
