"""Models, nulls and use conditions from the text of a command or a study file."""
