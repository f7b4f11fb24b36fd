"""The divergences: how far observed shares are from those of a model."""
