"""Whether the data agree with a model, and what sways its fit."""
