"""Recorded lifetimes: exact times, and censored ones."""
