"""The ways in which a table can set out its rows. Each module turns one into groups."""
