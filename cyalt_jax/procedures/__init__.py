"""Fits, tests and the bootstrap, written once for one data set or a batch."""
