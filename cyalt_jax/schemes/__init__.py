"""How lives are observed: the outcomes that a loss compares, and random draws of them."""
