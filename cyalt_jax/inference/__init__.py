"""What a user calls on one data set: checks input, runs the kernels, returns or raises."""
