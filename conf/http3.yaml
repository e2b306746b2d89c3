# HTTP/3 beside HTTP/1.1 and HTTP/2, on the same port in UDP. tls.yaml has a command that makes the
# certificate. With a curl that has HTTP/3:
#
#   curl --http3-only --cacert site.pem https://localhost:8443/
listeners:
  - address: 127.0.0.1:8443
    tls:
      certificates:
        - {cert: site.pem, key: site.key}
    http3: true               # or {port: 443}, if clients reach this port by that one

pools:
  web:
    backends: [127.0.0.1:8001, 127.0.0.1:8002]
    retry_on: [502, 503]
    eject: {statuses: [5xx]}
