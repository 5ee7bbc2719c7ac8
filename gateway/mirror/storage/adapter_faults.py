"""A bug in an adapter's part in storing a record costs that record, and never the whole sync."""

from collections.abc import Iterator
from contextlib import contextmanager

from gateway.infra.telemetry.logs import describe_exception, log
from gateway.plugin.adapter import Adapter
from gateway.providers.isolation import PluginFailed


@contextmanager
def confined(adapter: Adapter) -> Iterator[None]:
    """Whatever is raised becomes a PluginFailed about one record. Run no statement inside it."""
    try:
        yield
    except Exception as error:
        log.error("plug-in failed", source=adapter.source, **describe_exception(error))
        problem = (
            f"has a record that could not be stored: its plug-in raised {type(error).__name__}; "
            "the log says where"
        )
        raise PluginFailed(adapter.source, problem, about_one_record=True) from None
