"""Defines the Strawberry types, their dataloaders and the lookahead."""

# This comes first, since Strawberry drops an enum's descriptions if a type uses the enum earlier.
from gateway.schema import scalars  # noqa: F401
