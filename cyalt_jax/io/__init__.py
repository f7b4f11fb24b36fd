"""Counts to and from files."""
