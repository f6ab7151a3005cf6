"""Encoders, which turn what the caller passes into the columns that a model has weights for."""
