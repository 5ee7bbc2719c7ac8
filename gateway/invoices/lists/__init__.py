"""The merged list and totals: walks over each source, filtered into lanes, then merged."""
