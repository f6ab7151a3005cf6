"""What is minimised, and how: losses, rules, modes and options. Nothing here imports NumPy."""
