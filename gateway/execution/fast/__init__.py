"""Executes queries that succeed, faster than graphql-core does.

It plans a selection once, as closures over the Strawberry resolvers, and knows no field by name.
It has no error handling of its own: on any exception it gives up, and graphql-core runs the
operation instead. That asks three things of a schema:

- Resolvers only read, and reading again within a request is cheap.
- A resolver that depends on anything but its source and arguments gets it from `info.context`.
- Of `info`, resolvers use only `context`, `field_nodes` and `path`.
"""

from gateway.execution.fast.planner import Planner
from gateway.execution.fast.run import Run, Step, encode
from gateway.execution.fast.variables import variable_reader

__all__ = ["Planner", "Run", "Step", "encode", "variable_reader"]
