"""The one guarded way to call a provider. It knows nothing of invoices."""
