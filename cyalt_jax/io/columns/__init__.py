"""The reader's second step: from a table's columns to their meanings."""
