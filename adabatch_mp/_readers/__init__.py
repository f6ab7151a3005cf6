"""From files and pipes to matrices and tables."""
