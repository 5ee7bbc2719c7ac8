"""The Strawberry types. Their resolvers get the model's records, never instances of these."""
