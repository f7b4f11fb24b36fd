"""The ways in which a table can set out counts. Each module turns one into groups."""
