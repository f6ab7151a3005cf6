"""For each parser: `check(kernel, rng)` tries one text, and says if it was refused."""
