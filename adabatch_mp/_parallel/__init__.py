"""Processes, threads and ranks, and the memory between them. Nothing here knows of training."""
