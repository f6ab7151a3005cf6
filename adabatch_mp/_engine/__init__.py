"""Workers that train on a problem, one epoch at a time."""
