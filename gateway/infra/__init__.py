"""HTTP calls, caching and telemetry, with no knowledge of any provider."""
