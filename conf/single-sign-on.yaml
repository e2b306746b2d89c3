# An app behind single sign-on, with oauth2-proxy as the auth server. Start that with
# --reverse-proxy and --set-xauthrequest, and with /oauth2/callback on this site as its redirect URL.
listeners:
  - address: 127.0.0.1:8080

pools:
  app:
    backends: [127.0.0.1:8001]
  sso:
    backends: [127.0.0.1:4180]
    health: {path: /ping}

routes:
  - pool: app
    auth:
      forward:
        pool: sso
        path: /oauth2/auth
        # The app can trust these: a client's own are dropped.
        copy_headers: [X-Auth-Request-User, X-Auth-Request-Email]
        login: "/oauth2/start?rd=${request.target|url}"
    routes:
      - {path: /oauth2, pool: sso, auth: off}
      - {path_exact: /healthz, auth: off}
