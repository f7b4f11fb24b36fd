"""Entry points and results: check input, run a procedure, return or raise."""
