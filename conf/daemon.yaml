# Starts as root to bind port 80, and serves as another user, who must own /var/log/cirque:
#
#   cirque run -c /etc/cirque/cirque.yaml --daemon --log-file /var/log/cirque/cirque.log
#
# With systemd, use cirque.service instead. cirque.logrotate rotates the logs.
user: nobody                  # better, a user of its own
pid_file: /run/cirque.pid
access_log: {to: /var/log/cirque/access.log}

admin:
  address: 127.0.0.1:9090

listeners:
  - address: 0.0.0.0:80

pools:
  web:
    backends: [127.0.0.1:8001, 127.0.0.1:8002]
    retry_on: [502, 503]
    eject: {statuses: [5xx]}
