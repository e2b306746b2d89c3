# gRPC without TLS. Each call is balanced by itself, even when a client keeps one connection.
listeners:
  - address: 127.0.0.1:8080
    h2c: true

pools:
  rpc:
    backends: [127.0.0.1:50051, 127.0.0.1:50052]
    protocol: http2
    balance: least_requests
    # health: {grpc: {}}      # for servers with gRPC's health service; it also takes `service`
    eject: {statuses: [5xx]}  # UNAVAILABLE counts as 503
