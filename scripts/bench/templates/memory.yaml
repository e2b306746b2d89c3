threads: 1
express: @express
access_log: {to: none}
admin:
  address: 127.0.0.1:@admin_port
# So that no client is dropped before it has been measured.
limits: {header_timeout: 10m, client_timeout: 10m, @more_limits}

listeners:
  - address: 127.0.0.1:@port
  - @second_listener

pools:
  origin:
    backends: @backends
    protocol: @protocol
    timeouts: {connect: 1m, response: 10m}

caches: {response: @response_cache}
routes:
  - {pool: origin, @route}
