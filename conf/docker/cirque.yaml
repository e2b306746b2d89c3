# The config of both replicas in compose.yml. `redis` and `app` are its services.
shutdown_timeout: 25s
access_log: {format: json}

admin:
  address: 0.0.0.0:9090
  token: ${ADMIN_TOKEN}

listeners:
  - address: 0.0.0.0:8080

store:
  url: redis://redis:6379

pools:
  web:
    backends: [app:80]        # every container of the service
    retry_on: [502, 503]
    eject: {statuses: [5xx]}
    health: {path: /health}
    affinity: {mode: assign, header: X-Session}
