# Certificates in both directions: clients show one to Cirque, and Cirque shows one to the backend.
# docs/tls.md has commands that make all these files.
listeners:
  - address: 127.0.0.1:8443
    tls:
      certificates:
        - {cert: site.pem, key: site.key}
      client_ca: ca.pem       # the backend gets the verified certificate in Client-Cert
      client_auth: required   # or optional

pools:
  app:
    backends: [https://127.0.0.1:9443]
    tls:
      ca: ca.pem
      server_name: app.internal   # without it, the certificate must be for 127.0.0.1
      cert: balancer.pem
      key: balancer.key
