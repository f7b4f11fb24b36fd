"""`python -m cyalt_jax` is the `cyalt` command."""

from cyalt_jax.cli import main

main()
