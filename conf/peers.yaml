# Three replicas that share sessions among themselves, with no Redis. Each has this same file, and
# finds itself in `nodes` by its host name. It needs a build with the `peers` feature.
listeners:
  - address: 0.0.0.0:8080
admin: {address: 127.0.0.1:9090}

store:
  peers:
    nodes: [lb-0:7000, lb-1:7000, lb-2:7000]   # each uses port 7100 too
    token: ${PEER_TOKEN}
    dir: state
  # tls: {cert: peer.pem, key: peer.key}

pools:
  web:
    backends: [10.0.0.1:8000, 10.0.0.2:8000]
    retry_on: [502, 503]
    eject: {statuses: [5xx]}
    health: {path: /healthz, share: true}
    affinity: {mode: learn, cookie: JSESSIONID}
