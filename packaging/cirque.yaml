# Name your backends and the address to serve, and then:
#
#   cirque check -c /etc/cirque/cirque.yaml
#   systemctl enable --now cirque
#
# Every key is in /usr/share/doc/cirque/docs/configuration.md, and there are examples in
# /usr/share/doc/cirque/conf. The service sets the user, so leave out `user` and `pid_file`.
access_log: {to: /var/log/cirque/access.log}

admin:
  address: 127.0.0.1:9090

listeners:
  - address: 127.0.0.1:8080   # 0.0.0.0:80 serves other machines too

pools:
  web:
    backends: [127.0.0.1:8001, 127.0.0.1:8002]
    retry_on: [502, 503]
    eject: {statuses: [5xx]}
