# Every address of a name is a backend, and the pool follows the records as they change.
# dns_servers: [127.0.0.1:8600]   # asked in order, in place of the system's resolver

listeners:
  - address: 127.0.0.1:8080

pools:
  web:
    backends:
      - {name: app, address: "${APP_HOST:-localhost}:8001"}   # shown as app@ADDRESS
    health: {path: /healthz}
    retry_on: [502, 503]
    eject: {statuses: [5xx]}
    slow_start: 30s           # a new address warms up
