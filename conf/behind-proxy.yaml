# Behind a CDN or another balancer, keeping the client's own address.
trusted_proxies: [127.0.0.1, 10.0.0.0/8]

listeners:
  - address: 127.0.0.1:8080   # for an HTTP proxy, which sends X-Forwarded-For
  - address: 127.0.0.1:8081   # for a TCP proxy
    proxy_protocol: true

pools:
  web:
    backends: [127.0.0.1:8001, 127.0.0.1:8002]
    retry_on: [502, 503]
    eject: {statuses: [5xx]}
