"""Life in use, and confidence limits."""
