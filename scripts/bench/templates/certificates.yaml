threads: 1
access_log: {to: none}
admin:
  address: 127.0.0.1:@admin_port

listeners:
  - address: 127.0.0.1:@port
    tls:
      certificates:
        @certificates

routes:
  - respond: {body: ok}
