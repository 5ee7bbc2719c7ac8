"""Lists and totals read live from the providers: the merged page, its cursor, and sums."""
