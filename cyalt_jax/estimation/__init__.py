"""Estimating equations, covariances and the search, for one data set or a batch alike."""
