# An app that takes itself to be at /, served under /wiki.
listeners:
  - address: 127.0.0.1:8080

pools:
  wiki:
    backends: [127.0.0.1:8001]

routes:
  - path: /wiki
    pool: wiki
    strip_prefix: true          # the app sees /page for /wiki/page
    rewrite_location: true      # its redirect to /login goes to /wiki/login
    rewrite_cookie_path: true   # its cookies are sent only under /wiki
    request_headers:
      set: {X-Forwarded-Prefix: /wiki}
    routes:
      # Without the slash, the front page's relative links would lead out of /wiki.
      - path_exact: /wiki
        redirect: {location: "/wiki/?${request.query}"}
      - path: /wiki/admin
        allow: [10.0.0.0/8]
  # Addresses from before the app moved.
  - path_regex: '^/pages/(\w+)\.html$'
    redirect: {location: "/wiki/${match.1}", status: 301}
