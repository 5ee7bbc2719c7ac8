"""Invoices across sources: who sees what, cached reads, the merged list and totals."""
