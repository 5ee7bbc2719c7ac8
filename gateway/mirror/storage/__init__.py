"""Defines the tables, and writes the invoices and all that is derived from them."""
