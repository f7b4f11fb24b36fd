"""Compilation, vector lanes, buffers and threads. It knows no statistics."""
