"""Decides who sees which invoices, and which engine reads them."""
