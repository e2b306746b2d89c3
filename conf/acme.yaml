# HTTPS with certificates that Cirque obtains and renews itself. Put your own names in the routes,
# point them at this machine, and open ports 80 and 443.
listeners:
  - address: 0.0.0.0:80       # answers challenges, and redirects all else
    redirect_to_https: true
  - address: 0.0.0.0:443
    http3: true
    tls:
      acme:
        accept_terms: true    # you agree to the authority's terms of service
        # email: ops@example.com
        # Browsers do not trust the staging authority. Once it issues, remove this line.
        directory: https://acme-staging-v02.api.letsencrypt.org/directory
        dir: acme             # beside this file; under systemd, remove it for /var/lib/cirque/acme
        # A wildcard is proved in DNS:
        # domains: ["*.example.com"]
        # dns:
        #   rfc2136: {server: 10.0.0.2, key_name: acme, key: "${TSIG_KEY}"}

# With both of these, all replicas share one order for each name.
# store: {url: "redis://10.0.0.3:6379"}
# secret: ${CIRQUE_SECRET}

admin:
  address: 127.0.0.1:9090     # `cirque status` shows each certificate, and its last error

pools:
  web:
    backends: [127.0.0.1:8001, 127.0.0.1:8002]
    retry_on: [502, 503]
    eject: {statuses: [5xx]}

routes:                       # each host gets a certificate
  - {host: example.com, pool: web}
  - {host: www.example.com, redirect: {to: "https://example.com"}}
