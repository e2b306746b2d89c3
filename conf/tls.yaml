# HTTPS and HTTP/2 in front of plain backends. For a certificate to try it with, run this here:
#
#   openssl req -x509 -newkey rsa:2048 -nodes -keyout site.key -out site.pem \
#     -subj /CN=localhost -addext subjectAltName=DNS:localhost
#
# After renewing a certificate, send SIGHUP.
listeners:
  - address: 127.0.0.1:8443
    tls:
      certificates:           # chosen by SNI; the first is the fallback
        - {cert: site.pem, key: site.key}

pools:
  web:
    backends: [127.0.0.1:8001, 127.0.0.1:8002]
    retry_on: [502, 503]
    eject: {statuses: [5xx]}
