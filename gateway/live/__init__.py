"""The live engine reads pages and totals straight from the providers."""
