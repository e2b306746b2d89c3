# For pingora_server.rs, which sets the listener and the threads itself.
store:
  url: redis://127.0.0.1:6379

pools:
  web:
    backends: [127.0.0.1:9001, 127.0.0.1:9002]
    health: {path: /healthz, interval: 1s}
    affinity: {mode: assign, header: X-Session}
