# A cache that outlives the process, and that the replicas fill once between them. Start each with:
#
#   REDIS_URL=redis://redis.internal cirque run -c conf/caching-tiers.yaml
listeners:
  - address: 127.0.0.1:8080
admin:
  address: 127.0.0.1:9090

store:
  url: ${REDIS_URL:-redis://127.0.0.1:6379}

caches:
  response:
    size: 512MiB
    disk: {dir: /var/lib/cirque/cache, size: 50GiB}
    shared: {size: 256MiB}

pools:
  web:
    backends: [127.0.0.1:8001, 127.0.0.1:8002]

routes:
  # Visitors who have not signed in share pages, whatever their analytics cookies and campaigns.
  - pool: web
    compress: true
    cache:
      shared: true
      ttl: {200: 10m, 404: 1m}
      stale_while_revalidate: 30s
      key: {ignore_query: ["utm_*", fbclid, gclid], sort_query: true}
      ignore_cookies: ["_ga*", _gid, _fbp]
      bypass: {cookie: {session: {present: true}}}
      client_directives: false
  # A seek fetches only what is watched.
  - path: /videos
    pool: web
    cache: {slice: 1MiB, default_ttl: 24h, ignore_cookies: "*"}
