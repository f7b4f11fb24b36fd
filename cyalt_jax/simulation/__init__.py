"""Monte Carlo studies: their plan, their chunks, where these run, and how they are stored."""
