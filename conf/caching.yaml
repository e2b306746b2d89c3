# Pages are cached as their headers say, and outlive an outage of the backends by ten minutes.
# Assets that say nothing are kept for an hour. To purge, on every replica that shares a store:
#
#   curl -X POST 'http://127.0.0.1:9090/cache/purge?prefix=/assets/'
listeners:
  - address: 127.0.0.1:8080
admin:
  address: 127.0.0.1:9090

caches:
  response: {size: 1GiB, max_object: 32MiB}

pools:
  web:
    backends: [127.0.0.1:8001, 127.0.0.1:8002]
    retry_on: [502, 503]
    eject: {statuses: [5xx]}

routes:
  - pool: web
    cache: {stale_if_error: 10m}
  - path: /assets
    pool: web
    cache: {default_ttl: 1h}
  - path: /account
    pool: web
