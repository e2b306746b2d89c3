threads: 1
access_log: {to: none}
pid_file: @directory/pid
admin:
  address: 127.0.0.1:@admin_port
caches:
  response: {size: @memory, disk: {dir: "@cache"}}

listeners:
  - address: 127.0.0.1:@port

pools:
  origin:
    backends: ["127.0.0.1:@backend_a"]

routes:
  - {pool: origin, cache: {}}
