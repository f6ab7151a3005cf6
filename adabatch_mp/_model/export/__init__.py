"""A matrix model in the formats of other programs."""
