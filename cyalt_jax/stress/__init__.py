"""Stress over time: the profiles that designs state and models read."""
