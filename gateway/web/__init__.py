"""HTTP and WebSocket: GraphQL, credentials, PDFs, webhooks and health."""
