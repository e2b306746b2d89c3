# TCP: PostgreSQL's primary, and TLS that is routed by its server name and not opened.
listeners:
  - address: 127.0.0.1:6432
    tcp:
      pool: postgres
      close_on_down: true     # a failover closes the connections to the old primary
  - address: 127.0.0.1:8443
    tcp:
      sni:                    # with no `pool` beside it, any other name is refused
        vault.example.com: vault
        "*.mq.example.com": brokers
  # - address: 127.0.0.1:6380 # TLS ends here, in front of a plain backend
  #   tls: {certificates: [{cert: site.pem, key: site.key}]}
  #   tcp: {pool: redis}

pools:
  postgres:
    backends: [127.0.0.1:5432, 127.0.0.2:5432]
    health: {port: 8008, path: /primary}    # an agent that answers 200 only beside the primary
    timeouts: {stream_idle: 8h}             # an idle connection is closed after this
  vault:
    backends: [127.0.0.1:8200]
  brokers:
    backends: [127.0.0.1:8883, 127.0.0.2:8883]
    balance: least_requests   # the fewest open connections
    affinity: {mode: address} # a client returns to its broker
    proxy_protocol: v2        # the brokers learn the client's address, and must expect this
