"""A source is one account, with its cache, pager, change detection, PDFs and webhooks."""
