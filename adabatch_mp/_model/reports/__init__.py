"""What a model has learnt, for people: reasons, effects, pictures and a summary."""
