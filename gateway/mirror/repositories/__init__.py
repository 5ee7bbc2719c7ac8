"""One repository for each noun. Each query starts from the rows that the caller may read."""
