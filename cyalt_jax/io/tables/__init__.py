"""The reader's first step: from bytes to a table of cells."""
