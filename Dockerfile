FROM python:3.12-slim AS build
WORKDIR /src
COPY pyproject.toml constraints.txt README.md ./
COPY gateway gateway
RUN python -m venv /opt/gateway \
 && /opt/gateway/bin/pip install --no-cache-dir --constraint constraints.txt '.[files,postgres,redis,otel]'

FROM python:3.12-slim
RUN useradd --system --uid 10001 --no-create-home gateway \
 && install -d -o gateway -m 700 /var/lib/gateway
COPY --from=build /opt/gateway /opt/gateway
ENV PATH=/opt/gateway/bin:$PATH
# Mount gateway.toml here, or give the keys as environment variables.
# For a SQLite mirror, mount a volume at /var/lib/gateway.
WORKDIR /etc/gateway
USER 10001
EXPOSE 8000
HEALTHCHECK --interval=15s --timeout=3s --start-period=10s \
  CMD ["python", "-c", "import http.client as h, os; c = h.HTTPConnection('127.0.0.1', int(os.environ.get('PORT') or 8000)); c.request('GET', '/healthz'); exit(c.getresponse().status != 200)"]
ENTRYPOINT ["invoice-gateway"]
CMD ["serve", "--host", "0.0.0.0"]
