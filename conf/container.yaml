# In a container: settings from the environment, JSON on standard output, and no privileged port.
shutdown_delay: ${SHUTDOWN_DELAY:-5s}   # clients still arrive for a moment after SIGTERM
shutdown_timeout: 20s         # with the delay, under the time that the runtime allows before it kills
access_log: {format: json}

# An orchestrator's probes of /healthz and /readyz need no token, but they need an address that they
# can reach, and such an address needs a token for the other routes.
# admin: {address: 0.0.0.0:9090, token: "${ADMIN_TOKEN}"}

listeners:
  - address: 0.0.0.0:${PORT:-8080}

pools:
  web:
    backends:
      - ${BACKEND:-app:8000}  # every address of the name
    health:
      path: ${HEALTH_PATH:-/healthz}
    retry_on: [502, 503]
    eject: {statuses: [5xx]}
