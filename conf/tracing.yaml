# Sends spans for one request in a hundred to an OpenTelemetry collector.
tracing:
  otlp: ${OTLP_ENDPOINT:-http://127.0.0.1:4318}   # OTLP over HTTP, not gRPC
  sample: 0.01
  follow_parent: false        # true lets a client's traceparent decide
  service_name: edge
  # headers: {Authorization: "Bearer ${OTLP_TOKEN}"}

access_log: {format: json}    # the line of a sampled request has its trace_id

listeners:
  - address: 127.0.0.1:8080

pools:
  web:
    backends: [127.0.0.1:8001, 127.0.0.1:8002]
    retry_on: [502, 503]      # each attempt has a span of its own

routes:
  - {name: site, pool: web}
  - {name: assets, path: /static, pool: web, cache: {}}
