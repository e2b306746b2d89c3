# Alerts for Prometheus. After a change, run: promtool test rules alerts.test.yml
groups:
  - name: cirque-replicas
    rules:
      - alert: CirqueDown
        expr: up{job="cirque"} == 0 or absent(up{job="cirque"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: 'Prometheus cannot read the metrics of {{ or $labels.instance "any replica" }}'

      - alert: CirqueOverloaded
        expr: rate(cirque_failures_total{reason=~"exhausted|too_many_connections|backends_busy|redis_busy"}[5m]) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} keeps refusing work: {{ $labels.reason }}"

      - alert: CirqueMemoryShort
        expr: rate(cirque_memory_refused_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps doing without for lack of memory: {{ $labels.what }}"

      - alert: CirqueReloadFailed
        expr: increase(cirque_reloads_total{result="failure"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused a reload, and kept its old config"

      - alert: CirqueAccessLogDropping
        expr: increase(cirque_access_log_dropped_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} dropped lines of its access log"

      - alert: CirqueSpansDropped
        expr: rate(cirque_spans_total{result="dropped"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps dropping spans"

  - name: cirque-pools
    rules:
      # Every pool has the first series, even one whose host name gives no backend at all.
      - alert: CirquePoolDown
        expr: cirque_queued_requests unless on (job, instance, pool) cirque_backend_in_service == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Pool {{ $labels.pool }} has no backend in service on {{ $labels.instance }}"

      # The last good backends serve meanwhile, so clients see nothing until those are replaced.
      - alert: CirqueDiscoveryFailing
        expr: cirque_discovery_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot learn the backends of pool {{ $labels.pool }} from {{ $labels.source }}"

      - alert: CirqueBackendDown
        expr: count by (job, pool, backend) (cirque_backend_up == 0)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.backend }} of pool {{ $labels.pool }} fails its probes"

      # Retries hide these failures from clients, and so from CirqueErrors.
      - alert: CirqueBackendFailing
        expr: |
          sum by (job, pool, backend) (rate(cirque_backend_failures_total[5m]))
            / (sum by (job, pool, backend) (rate(cirque_backend_requests_total[5m])) > 0.1) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.backend }} of pool {{ $labels.pool }} fails {{ $value | humanizePercentage }} of attempts"

      - alert: CirqueBackendErrors
        expr: |
          sum by (job, pool, backend) (rate(cirque_backend_responses_total{status="5xx"}[5m]))
            / (sum by (job, pool, backend) (rate(cirque_backend_responses_total[5m])) > 0.1) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of responses from {{ $labels.backend }} of pool {{ $labels.pool }} are 5xx"

      # An ejected backend gets too few requests to raise the alerts beside this one.
      - alert: CirqueBackendEjected
        expr: sum by (job, pool, backend, reason) (increase(cirque_backend_ejections_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.backend }} of pool {{ $labels.pool }} was ejected: {{ $labels.reason }}"

      # Its mean is over 100 ms, and over five times that of the pool's fastest backend.
      - alert: CirqueBackendSlow
        expr: |
          (sum by (job, pool, backend) (rate(cirque_backend_response_seconds_sum[5m]))
            / (sum by (job, pool, backend) (rate(cirque_backend_response_seconds_count[5m])) > 0.1) > 0.1)
          > on (job, pool) group_left() 5 * min by (job, pool) (
            sum by (job, pool, backend) (rate(cirque_backend_response_seconds_sum[5m]))
              / (sum by (job, pool, backend) (rate(cirque_backend_response_seconds_count[5m])) > 0.1))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.backend }} of pool {{ $labels.pool }} takes {{ $value | humanizeDuration }} to answer"

      - alert: CirqueErrors
        expr: |
          sum by (job, pool) (rate(cirque_requests_total{status="5xx"}[5m]))
            / (sum by (job, pool) (rate(cirque_requests_total[5m])) > 0.1) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: '{{ $value | humanizePercentage }} of requests to {{ or $labels.pool "no pool" }} get 5xx'

      # A stream counts with its whole length: leave out pools of streams, as in {pool!="events"}.
      - alert: CirqueSlow
        expr: |
          histogram_quantile(0.95, sum by (job, pool, le) (rate(cirque_request_duration_seconds_bucket[5m]))) > 1
            and sum by (job, pool) (rate(cirque_request_duration_seconds_count[5m])) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: 'Over 5% of requests to {{ or $labels.pool "no pool" }} take more than a second'

  - name: cirque-certificates
    rules:
      # Not `for`, which would begin again whenever the kind of error changed.
      - alert: CirqueCertificateOrderFailing
        expr: |
          count by (job, name, kind) (
            cirque_acme_last_error and on (job, instance, name) cirque_acme_failures offset 15m > 0)
        labels: {severity: warning}
        annotations:
          summary: "Orders of a certificate for {{ $labels.name }} keep failing: {{ $labels.kind }}"

      - alert: CirqueCertificateMissing
        expr: |
          count by (job, instance, name) (cirque_certificate_state{source="acme"})
            unless on (job, instance, name) cirque_acme_certificate_expiry_timestamp_seconds > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no certificate for {{ $labels.name }}"

      # The state allows for the lifetime: 14 days are left of 90, and 26 hours of 160.
      - alert: CirqueCertificateExpiring
        expr: cirque_certificate_state{state="expiring"}
        labels: {severity: warning}
        annotations:
          summary: "The certificate {{ $labels.name }} on {{ $labels.instance }} is near its end"

      # Even one of 160 hours is due for renewal with more than two days left.
      - alert: CirqueCertificateNotRenewed
        expr: cirque_acme_certificate_expiry_timestamp_seconds - time() > 0 < 86400
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The certificate {{ $labels.name }} on {{ $labels.instance }} has under a day left"

      - alert: CirqueCertificateInvalid
        expr: cirque_certificate_state{state=~"expired|not_yet_valid"}
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: >-
            The certificate {{ $labels.name }} on {{ $labels.instance }}
            {{ if eq $labels.state "expired" }}has expired{{ else }}is not yet valid{{ end }}

  - name: cirque-store
    rules:
      - alert: CirqueStoreDown
        expr: cirque_store_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot use the store"

      - alert: CirquePinsNotFollowed
        expr: cirque_store_caught_up == 0 and cirque_store_followed_pins > 0 and cirque_store_up == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} would not know every session in an outage of the store"

      - alert: CirqueStoreWritesDropped
        expr: increase(cirque_store_dropped_writes_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} had no room to queue writes for the store"

      - alert: CirquePinsEvicted
        expr: increase(cirque_store_evicted_pins_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has more live sessions than store.capacity"
