# Pools that follow a file, DNS SRV records and Consul. While a source fails, the last good
# backends serve. For Kubernetes, see kubernetes.yaml.
# dns_servers: [127.0.0.1:8600]   # asked for SRV records, in place of those in resolv.conf

listeners:
  - address: 127.0.0.1:8080

admin:
  address: 127.0.0.1:9090     # the dashboard and `cirque status` say when a source fails

pools:
  web:
    discovery: {file: backends/web.yaml}
    health: {path: /healthz}
    retry_on: [502, 503]
  search:
    discovery: {srv: _http._tcp.search.internal}    # later priorities are backups
    retry_on: [502, 503]
  api:
    discovery:
      consul:
        service: api
        url: http://127.0.0.1:8500
        tags: [production]
        # token_file: /run/secrets/consul-token     # read for each query
    retry_on: [502, 503]
    slow_start: 30s           # a new instance warms up

routes:
  - pool: web
  - {path: /search, pool: search}
  - {path: /api, pool: api}
