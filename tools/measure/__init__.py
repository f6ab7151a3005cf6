"""Measures of speed, quality and memory, one to a file."""
