"""GraphQL: the types, their loaders, the look-ahead, the limits and the executors."""
