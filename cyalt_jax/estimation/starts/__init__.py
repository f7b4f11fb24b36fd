"""The points from which a search descends."""
