"""Whole trainings: in memory, on a stream, or a batch at a time."""
