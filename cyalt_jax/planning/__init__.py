"""Before the test: planning values, power, sample size and design."""
