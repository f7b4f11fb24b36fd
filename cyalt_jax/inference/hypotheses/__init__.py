"""Tests of a hypothesis on one data set."""
