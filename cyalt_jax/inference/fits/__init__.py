"""Fits of one data set or of many, and the choice of a model and of beta."""
