# A single-page app and its API, over HTTPS. Plain HTTP is redirected.
listeners:
  - address: 0.0.0.0:8080
    redirect_to_https: true
  - address: 0.0.0.0:8443
    tls:
      certificates: [{cert: site.pem, key: site.key}]

pools:
  api:
    backends: [127.0.0.1:8001]

routes:
  - host: app.example.com
    response_headers:
      set: {Strict-Transport-Security: max-age=31536000}
    routes:
      # Any path that is no file is one of the app's own pages.
      - files: {root: dist, fallback: /index.html, cache_control: no-cache}
      # These have a hash in their names. One that is missing gets 404, and not the page.
      - path: /assets
        files: {root: dist, cache_control: "max-age=31536000, immutable"}
        access_log: off
      - name: api
        path: /api
        pool: api
        body_size: 10MiB
        request_headers:
          set: {X-Real-IP: "${client.ip}"}
        error_pages:
          5xx:
            content_type: application/json
            body: '{"error": "${response.failure}", "request": "${request.id}"}'
  - host: www.app.example.com
    redirect: {location: "https://app.example.com${request.target}", status: 301}
