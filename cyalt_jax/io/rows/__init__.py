"""The reader's third step: from rows to counts or lifetimes."""
