# promtool test rules alerts.test.yml
# Each case has a series that should fire beside ones that should not. Samples are a minute apart.
rule_files: [alerts.yml]

tests:
  - name: a replica that stays away, but not a restart or another job
    interval: 1m
    input_series:
      - {series: 'up{job="cirque", instance="a"}', values: 1 0x9}
      - {series: 'up{job="cirque", instance="b"}', values: 1 1 1 0 1x6}
      - {series: 'up{job="other", instance="c"}', values: 0x10}
    alert_rule_test:
      - {alertname: CirqueDown, eval_time: 2m}
      - alertname: CirqueDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, job: cirque, instance: a}
            exp_annotations: {summary: Prometheus cannot read the metrics of a}

  - name: no replica at all
    interval: 1m
    input_series:
      - {series: 'up{job="other", instance="c"}', values: 1x10}
    alert_rule_test:
      - alertname: CirqueDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, job: cirque}
            exp_annotations: {summary: Prometheus cannot read the metrics of any replica}

  - name: lasting overload, but not a burst or a rate limit
    interval: 1m
    input_series:
      - {series: 'cirque_failures_total{instance="a", reason="exhausted"}', values: 0+5x20}
      - {series: 'cirque_failures_total{instance="a", reason="backends_busy"}', values: 0x9 900x10}
      - {series: 'cirque_failures_total{instance="a", reason="rate_limited"}', values: 0+900x20}
    alert_rule_test:
      - alertname: CirqueOverloaded
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, reason: exhausted}
            exp_annotations: {summary: "a keeps refusing work: exhausted"}

  - name: a refused reload for a quarter of an hour, but not a good one or a restart
    interval: 1m
    input_series:
      - {series: 'cirque_reloads_total{instance="a", result="failure"}', values: 0 0 1x30}
      - {series: 'cirque_reloads_total{instance="b", result="success"}', values: 0 0 1x30}
      - {series: 'cirque_reloads_total{instance="b", result="failure"}', values: 3 3 0x30}
    alert_rule_test:
      - alertname: CirqueReloadFailed
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, result: failure}
            exp_annotations: {summary: "a refused a reload, and kept its old config"}
      - {alertname: CirqueReloadFailed, eval_time: 20m}

  - name: orders that keep failing, once for all replicas and in whatever way, but not for a moment
    interval: 1m
    input_series:
      - {series: 'cirque_acme_failures{instance="a", name="x.test"}', values: 0 1+1x19}
      - {series: 'cirque_acme_last_error{instance="a", name="x.test", kind="unreachable"}', values: _ 1x12 stale}
      - {series: 'cirque_acme_last_error{instance="a", name="x.test", kind="validation"}', values: _x14 1x6}
      - {series: 'cirque_acme_failures{instance="b", name="x.test"}', values: 0 1+1x19}
      - {series: 'cirque_acme_last_error{instance="b", name="x.test", kind="validation"}', values: _ 1x19}
      - {series: 'cirque_acme_failures{instance="a", name="told-to-wait.test"}', values: 0 1x19}
      - {series: 'cirque_acme_last_error{instance="a", name="told-to-wait.test", kind="rate_limited"}', values: _ 1x19}
      - {series: 'cirque_acme_failures{instance="a", name="mended.test"}', values: 3x15 0x4}
      - {series: 'cirque_acme_last_error{instance="a", name="mended.test", kind="dns"}', values: 1x13 stale}
      - {series: 'cirque_acme_failures{instance="a", name="lately.test"}', values: 0x15 4x4}
      - {series: 'cirque_acme_last_error{instance="a", name="lately.test", kind="dns"}', values: _x16 1x4}
    alert_rule_test:
      - {alertname: CirqueCertificateOrderFailing, eval_time: 15m}
      - alertname: CirqueCertificateOrderFailing
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: warning, name: x.test, kind: validation}
            exp_annotations: {summary: "Orders of a certificate for x.test keep failing: validation"}
          - exp_labels: {severity: warning, name: told-to-wait.test, kind: rate_limited}
            exp_annotations: {summary: "Orders of a certificate for told-to-wait.test keep failing: rate_limited"}

  - name: a name with no certificate, but not a first order, a failed renewal or a file
    interval: 1m
    input_series:
      - {series: 'cirque_certificate_state{instance="a", name="x.test", source="acme", state="pending"}', values: 1x4 stale}
      - {series: 'cirque_certificate_state{instance="a", name="x.test", source="acme", state="failing"}', values: _x5 1x6}
      - {series: 'cirque_certificate_state{instance="b", name="x.test", source="acme", state="failing"}', values: 1x11}
      - {series: 'cirque_acme_certificate_expiry_timestamp_seconds{instance="b", name="x.test"}', values: 576000x11}
      - {series: 'cirque_certificate_state{instance="a", name="new.test", source="acme", state="pending"}', values: _x9 1x2}
      - {series: 'cirque_certificate_state{instance="a", name="x.pem", source="file", state="valid"}', values: 1x11}
    alert_rule_test:
      - {alertname: CirqueCertificateMissing, eval_time: 9m}
      - alertname: CirqueCertificateMissing
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, name: x.test}
            exp_annotations: {summary: a has no certificate for x.test}

  - name: a certificate near its end until it is replaced, but not a new one of 160 hours
    interval: 1m
    input_series:
      - {series: 'cirque_certificate_state{instance="a", name="old.pem", source="file", state="expiring"}', values: 1x4 stale}
      - {series: 'cirque_certificate_state{instance="a", name="short.pem", source="file", state="valid"}', values: 1x5}
      - {series: 'cirque_certificate_expiry_timestamp_seconds{instance="a", file="short.pem"}', values: 576000x5}
    alert_rule_test:
      - alertname: CirqueCertificateExpiring
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, name: old.pem, source: file, state: expiring}
            exp_annotations: {summary: The certificate old.pem on a is near its end}
      - {alertname: CirqueCertificateExpiring, eval_time: 5m}

  - name: 23 hours left, but not a third of 160 hours or of 90 days, nor one that has expired
    interval: 1m
    input_series:
      - {series: 'cirque_acme_certificate_expiry_timestamp_seconds{instance="a", name="x.test"}', values: 82800x6}
      - {series: 'cirque_acme_certificate_expiry_timestamp_seconds{instance="a", name="short.test"}', values: 192000x6}
      - {series: 'cirque_acme_certificate_expiry_timestamp_seconds{instance="a", name="long.test"}', values: 2592000x6}
      - {series: 'cirque_acme_certificate_expiry_timestamp_seconds{instance="a", name="gone.test"}', values: 60x6}
    alert_rule_test:
      - alertname: CirqueCertificateNotRenewed
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, name: x.test}
            exp_annotations: {summary: The certificate x.test on a has under a day left}

  - name: a certificate that has expired or is not yet valid, but not a clock that is a minute behind
    interval: 1m
    input_series:
      - {series: 'cirque_certificate_state{instance="a", name="x.test", source="acme", state="expired"}', values: 1x3}
      - {series: 'cirque_certificate_state{instance="a", name="early.pem", source="file", state="not_yet_valid"}', values: 1x3}
      - {series: 'cirque_certificate_state{instance="a", name="new.test", source="acme", state="not_yet_valid"}', values: _x2 1x1}
      - {series: 'cirque_certificate_state{instance="a", name="old.pem", source="file", state="expiring"}', values: 1x3}
    alert_rule_test:
      - alertname: CirqueCertificateInvalid
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, name: x.test, source: acme, state: expired}
            exp_annotations: {summary: The certificate x.test on a has expired}
          - exp_labels: {severity: critical, instance: a, name: early.pem, source: file, state: not_yet_valid}
            exp_annotations: {summary: The certificate early.pem on a is not yet valid}

  - name: what is dropped now, but not what was dropped long ago
    interval: 1m
    input_series:
      - {series: 'cirque_access_log_dropped_total{instance="a"}', values: 0 0 7 7}
      - {series: 'cirque_access_log_dropped_total{instance="old"}', values: 7x3}
      - {series: 'cirque_store_dropped_writes_total{instance="b"}', values: 0 0 7 7}
      - {series: 'cirque_store_dropped_writes_total{instance="old"}', values: 7x3}
      - {series: 'cirque_store_evicted_pins_total{instance="c"}', values: 0 0 7 7}
      - {series: 'cirque_store_evicted_pins_total{instance="old"}', values: 7x3}
    alert_rule_test:
      - alertname: CirqueAccessLogDropping
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: a dropped lines of its access log}
      - alertname: CirqueStoreWritesDropped
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, instance: b}
            exp_annotations: {summary: b had no room to queue writes for the store}
      - alertname: CirquePinsEvicted
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, instance: c}
            exp_annotations: {summary: c has more live sessions than store.capacity}

  - name: memory that stays short, but not for a moment
    interval: 1m
    input_series:
      - {series: 'cirque_memory_refused_total{instance="a", what="compression"}', values: 0+10x15}
      - {series: 'cirque_memory_refused_total{instance="b", what="compression"}', values: 0x12 50x2}
    alert_rule_test:
      - alertname: CirqueMemoryShort
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, what: compression}
            exp_annotations: {summary: "a keeps doing without for lack of memory: compression"}

  - name: a pool with no backend in service or none at all, but not one that has one left
    interval: 1m
    input_series:
      - {series: 'cirque_queued_requests{instance="a", pool="web"}', values: 0x5}
      - {series: 'cirque_backend_in_service{instance="a", pool="web", backend="x"}', values: 0x5}
      - {series: 'cirque_queued_requests{instance="a", pool="unresolved"}', values: 0x5}
      - {series: 'cirque_queued_requests{instance="b", pool="web"}', values: 0x5}
      - {series: 'cirque_backend_in_service{instance="b", pool="web", backend="x"}', values: 0x5}
      - {series: 'cirque_backend_in_service{instance="b", pool="web", backend="y"}', values: 1x5}
    alert_rule_test:
      - {alertname: CirquePoolDown, eval_time: 0m}
      - alertname: CirquePoolDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, pool: web}
            exp_annotations: {summary: Pool web has no backend in service on a}
          - exp_labels: {severity: critical, instance: a, pool: unresolved}
            exp_annotations: {summary: Pool unresolved has no backend in service on a}

  - name: a dead backend once for all replicas, but not one that restarts
    interval: 1m
    input_series:
      - {series: 'cirque_backend_up{instance="a", pool="web", backend="x"}', values: 0x6}
      - {series: 'cirque_backend_up{instance="b", pool="web", backend="x"}', values: 0x6}
      - {series: 'cirque_backend_up{instance="a", pool="web", backend="y"}', values: 1x3 0x2}
    alert_rule_test:
      - alertname: CirqueBackendDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, pool: web, backend: x}
            exp_annotations: {summary: x of pool web fails its probes}

  - name: a backend that fails 10% of attempts, but not 1%, or one that is hardly used
    interval: 1m
    input_series:
      - {series: 'cirque_backend_requests_total{pool="web", backend="x"}', values: 0+600x15}
      - {series: 'cirque_backend_failures_total{pool="web", backend="x"}', values: 0+60x15}
      - {series: 'cirque_backend_requests_total{pool="web", backend="y"}', values: 0+600x15}
      - {series: 'cirque_backend_failures_total{pool="web", backend="y"}', values: 0+6x15}
      - {series: 'cirque_backend_requests_total{pool="web", backend="z"}', values: 0+1x15}
      - {series: 'cirque_backend_failures_total{pool="web", backend="z"}', values: 0+1x15}
    alert_rule_test:
      - alertname: CirqueBackendFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, pool: web, backend: x}
            exp_annotations: {summary: x of pool web fails 10% of attempts}

  - name: a backend that answers 10% of requests with 5xx, but not 1%, or 4xx
    interval: 1m
    input_series:
      - {series: 'cirque_backend_responses_total{pool="web", backend="x", status="2xx"}', values: 0+540x15}
      - {series: 'cirque_backend_responses_total{pool="web", backend="x", status="5xx"}', values: 0+60x15}
      - {series: 'cirque_backend_responses_total{pool="web", backend="y", status="4xx"}', values: 0+594x15}
      - {series: 'cirque_backend_responses_total{pool="web", backend="y", status="5xx"}', values: 0+6x15}
    alert_rule_test:
      - alertname: CirqueBackendErrors
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, pool: web, backend: x}
            exp_annotations: {summary: 10% of responses from x of pool web are 5xx}

  - name: a new ejection with its reason, but not an old one
    interval: 1m
    input_series:
      - {series: 'cirque_backend_ejections_total{pool="web", backend="x", reason="status"}', values: 0 0 1 1}
      - {series: 'cirque_backend_ejections_total{pool="web", backend="x", reason="slow"}', values: 2x3}
    alert_rule_test:
      - alertname: CirqueBackendEjected
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, pool: web, backend: x, reason: status}
            exp_annotations: {summary: "x of pool web was ejected: status"}

  - name: a backend far slower than its pool, but not a slow pool, or one that is still quick
    interval: 1m
    input_series:
      - {series: 'cirque_backend_response_seconds_count{pool="web", backend="x"}', values: 0+600x15}
      - {series: 'cirque_backend_response_seconds_sum{pool="web", backend="x"}', values: 0+150x15}
      - {series: 'cirque_backend_response_seconds_count{pool="web", backend="y"}', values: 0+600x15}
      - {series: 'cirque_backend_response_seconds_sum{pool="web", backend="y"}', values: 0+3x15}
      - {series: 'cirque_backend_response_seconds_count{pool="web", backend="z"}', values: 0+600x15}
      - {series: 'cirque_backend_response_seconds_sum{pool="web", backend="z"}', values: 0+30x15}
      - {series: 'cirque_backend_response_seconds_count{pool="reports", backend="x"}', values: 0+600x15}
      - {series: 'cirque_backend_response_seconds_sum{pool="reports", backend="x"}', values: 0+600x15}
    alert_rule_test:
      - alertname: CirqueBackendSlow
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, pool: web, backend: x}
            exp_annotations: {summary: x of pool web takes 250ms to answer}

  - name: 10% of 5xx, but not 1%, 4xx, or a pool that is hardly used
    interval: 1m
    input_series:
      - {series: 'cirque_requests_total{pool="web", status="2xx"}', values: 0+540x10}
      - {series: 'cirque_requests_total{pool="web", status="5xx"}', values: 0+60x10}
      - {series: 'cirque_requests_total{pool="api", status="4xx"}', values: 0+594x10}
      - {series: 'cirque_requests_total{pool="api", status="5xx"}', values: 0+6x10}
      - {series: 'cirque_requests_total{pool="quiet", status="5xx"}', values: 0+1x10}
    alert_rule_test:
      - {alertname: CirqueErrors, eval_time: 4m}
      - alertname: CirqueErrors
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, pool: web}
            exp_annotations: {summary: 10% of requests to web get 5xx}

  - name: 10% of slow requests, but not 1%, or a pool that is hardly used
    interval: 1m
    input_series:
      - {series: 'cirque_request_duration_seconds_bucket{pool="web", le="1"}', values: 0+540x20}
      - {series: 'cirque_request_duration_seconds_bucket{pool="web", le="2.5"}', values: 0+600x20}
      - {series: 'cirque_request_duration_seconds_bucket{pool="web", le="+Inf"}', values: 0+600x20}
      - {series: 'cirque_request_duration_seconds_count{pool="web"}', values: 0+600x20}
      - {series: 'cirque_request_duration_seconds_bucket{pool="api", le="1"}', values: 0+594x20}
      - {series: 'cirque_request_duration_seconds_bucket{pool="api", le="2.5"}', values: 0+600x20}
      - {series: 'cirque_request_duration_seconds_bucket{pool="api", le="+Inf"}', values: 0+600x20}
      - {series: 'cirque_request_duration_seconds_count{pool="api"}', values: 0+600x20}
      - {series: 'cirque_request_duration_seconds_bucket{pool="quiet", le="1"}', values: 0x20}
      - {series: 'cirque_request_duration_seconds_bucket{pool="quiet", le="2.5"}', values: 0+1x20}
      - {series: 'cirque_request_duration_seconds_bucket{pool="quiet", le="+Inf"}', values: 0+1x20}
      - {series: 'cirque_request_duration_seconds_count{pool="quiet"}', values: 0+1x20}
    alert_rule_test:
      - alertname: CirqueSlow
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, pool: web}
            exp_annotations: {summary: Over 5% of requests to web take more than a second}

  - name: a source of backends that keeps failing, but not one that restarts
    interval: 1m
    input_series:
      - {series: 'cirque_discovery_up{instance="a", pool="web", source="consul"}', values: 1 0x9}
      - {series: 'cirque_discovery_up{instance="a", pool="api", source="kubernetes"}', values: 1 0 0 1 1 0 0 1x3}
      - {series: 'cirque_discovery_up{instance="b", pool="web", source="consul"}', values: 1x10}
    alert_rule_test:
      - {alertname: CirqueDiscoveryFailing, eval_time: 5m}
      - alertname: CirqueDiscoveryFailing
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, pool: web, source: consul}
            exp_annotations: {summary: a cannot learn the backends of pool web from consul}

  - name: spans that keep being dropped, but not one lost batch
    interval: 1m
    input_series:
      - {series: 'cirque_spans_total{instance="a", result="dropped"}', values: 0+50x20}
      - {series: 'cirque_spans_total{instance="b", result="dropped"}', values: 0x9 1024x10}
      - {series: 'cirque_spans_total{instance="b", result="exported"}', values: 0+900x20}
    alert_rule_test:
      - alertname: CirqueSpansDropped
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, result: dropped}
            exp_annotations: {summary: a keeps dropping spans}

  - name: an outage of the store, but not a failover
    interval: 1m
    input_series:
      - {series: 'cirque_store_up{instance="a"}', values: 1 0 0}
      - {series: 'cirque_store_up{instance="b"}', values: 1 1 0}
    alert_rule_test:
      - alertname: CirqueStoreDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations: {summary: a cannot use the store}

  - name: a replica that lacks pins, but not one that follows none
    interval: 1m
    input_series:
      - {series: 'cirque_store_up{instance="a"}', values: 1x12}
      - {series: 'cirque_store_caught_up{instance="a"}', values: 0x12}
      - {series: 'cirque_store_followed_pins{instance="a"}', values: 5x12}
      - {series: 'cirque_store_up{instance="b"}', values: 1x12}
      - {series: 'cirque_store_caught_up{instance="b"}', values: 0x12}
      - {series: 'cirque_store_followed_pins{instance="b"}', values: 0x12}
    alert_rule_test:
      - alertname: CirquePinsNotFollowed
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: a would not know every session in an outage of the store}
