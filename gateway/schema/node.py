"""Defines the Node interface."""

import strawberry


@strawberry.interface(description="Something that `node` and `nodes` can fetch by its id.")
class Node:
    @strawberry.field(description="Opaque, unique across sources, stable across restarts.")
    def id(self) -> strawberry.ID:
        raise NotImplementedError
