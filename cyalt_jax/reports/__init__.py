"""The full analysis, and its renderings as text, files and figures."""
