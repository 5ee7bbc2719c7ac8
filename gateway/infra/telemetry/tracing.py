"""Records optional OpenTelemetry spans. Without the `otel` extra, nothing of it is imported."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext

from gateway.version import VERSION

Annotate = Callable[[str, str | int], object]
"""This function sets an attribute of the span."""

Headers = Callable[[], Mapping[str, str]]

_NO_SPAN: AbstractContextManager[Annotate] = nullcontext(lambda _name, _value: None)


class Tracing:
    """Records nothing, and is used while tracing is off."""

    def span(
        self, name: str, attributes: Mapping[str, str], headers: Headers | None = None
    ) -> AbstractContextManager[Annotate]:
        """Opens a span. `headers` returns the HTTP headers that may carry the caller's trace."""
        return _NO_SPAN

    def close(self) -> None:
        """Exports the remaining spans."""


class OpenTelemetry(Tracing):
    """Uses the application's tracer provider, or else exports by the standard OTEL_* variables."""

    def __init__(self) -> None:
        try:
            self._set_up()
        except Exception as error:  # Exporters raise any type, and may quote a header.
            names = sorted(name for name in os.environ if name.startswith("OTEL_"))
            if not names:
                raise
            problem = f"OpenTelemetry cannot start with these ({type(error).__name__})"
            raise ValueError(f"{', '.join(names)}: {problem}; correct their values") from None

    def _set_up(self) -> None:
        from opentelemetry import propagate, trace
        from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
        from opentelemetry.sdk.trace import TracerProvider
        from opentelemetry.sdk.trace.export import BatchSpanProcessor

        provider = trace.get_tracer_provider()
        self._own_provider = None
        if isinstance(provider, trace.ProxyTracerProvider):
            provider = self._own_provider = TracerProvider()
            provider.add_span_processor(BatchSpanProcessor(OTLPSpanExporter()))
        self._tracer = provider.get_tracer("invoice-gateway", VERSION)
        self._extract = propagate.extract

    @contextmanager
    def span(
        self, name: str, attributes: Mapping[str, str], headers: Headers | None = None
    ) -> Iterator[Annotate]:
        carrier = headers() if headers else {}
        context = self._extract(carrier) if "traceparent" in carrier else None
        # An exception's text may quote an invoice, so only its type is recorded.
        with self._tracer.start_as_current_span(
            name,
            context,
            attributes=attributes,
            record_exception=False,
            set_status_on_exception=False,
        ) as span:
            try:
                yield span.set_attribute
            except BaseException as error:
                span.set_attribute("error.type", type(error).__name__)
                raise

    def close(self) -> None:
        if self._own_provider:
            self._own_provider.shutdown()
