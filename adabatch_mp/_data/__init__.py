"""From the caller's X, y and weights to a checked `Problem`."""
