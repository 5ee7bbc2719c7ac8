"""Builds the app, and serves GraphQL over HTTP and WebSocket, PDFs, webhooks and health."""
