"""The simulations behind the manual's statistical claims, one topic a file."""
