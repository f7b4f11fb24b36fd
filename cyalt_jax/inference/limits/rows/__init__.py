"""The limits of `Fit`, for every row of a batch at once."""
