"""Programs for developers. Run them from the top of a checkout, with `python -m`."""
