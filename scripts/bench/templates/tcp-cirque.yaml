# Defaults throughout, apart from the single thread and the access log.
# tcp-nginx.conf and tcp-haproxy.cfg spell out the same defaults for the peers.
threads: 1
access_log: {to: @access_log}
admin:
  address: 127.0.0.1:@admin_port

listeners:
  - address: 127.0.0.1:@port
    tcp: {pool: origin}

pools:
  origin:
    backends:
      - 127.0.0.1:@backend_a
      - 127.0.0.1:@backend_b
      - 127.0.0.1:@backend_c
