# faults-haproxy.cfg and faults-nginx.conf have the same timeouts, tries and thresholds.
threads: 1
access_log: {to: none}

listeners:
  - address: 127.0.0.1:@port

x-pool: &pool
  backends:
    - 127.0.0.1:@backend_a
    - 127.0.0.1:@backend_b
    - 127.0.0.1:@backend_c
  health: {path: @probe_path, interval: 500ms, timeout: 500ms, rise: 2, fall: 2}

pools:
  retrying:
    <<: *pool
    balance: least_requests
    retries: 2
    retry_on: [5xx, timeout]
    timeouts: {connect: 500ms, try: 500ms, response: 1500ms}
    eject: {after: 5, for: 10s, statuses: [5xx], slow: true}
    when_all_down: try
  # These show what balancing does by itself.
  least_requests: {<<: *pool, balance: least_requests, retries: 0, eject: {after: 0}}
  peak_ewma: {<<: *pool, balance: peak_ewma, retries: 0, eject: {after: 0}}

routes:
  - pool: @pool
