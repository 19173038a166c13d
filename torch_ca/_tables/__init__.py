"""Column types and levels, and the readers and writers of data files."""
