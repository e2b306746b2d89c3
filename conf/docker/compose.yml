# Two replicas that share sessions through Redis, in front of three backends. In this directory:
#
#   export ADMIN_TOKEN=$(openssl rand -hex 16)
#   docker compose up --build --wait
#   curl -H 'X-Session: alpha' localhost:8081    # both answers show the same Hostname
#   curl -H 'X-Session: alpha' localhost:8082

x-replica: &replica
  build: {context: ../.., dockerfile: conf/docker/Dockerfile}
  environment:
    ADMIN_TOKEN: ${ADMIN_TOKEN:?choose a token for the admin API}
  volumes:
    - ./cirque.yaml:/etc/cirque/cirque.yaml:ro
  depends_on: [redis, app]
  healthcheck:
    test: [CMD, curl, -fsS, "http://127.0.0.1:9090/readyz"]
    interval: 5s
  stop_grace_period: 30s      # longer than `shutdown_delay` and `shutdown_timeout` together
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]

services:
  cirque-1:
    <<: *replica
    ports: ["127.0.0.1:8081:8080", "127.0.0.1:9091:9090"]

  cirque-2:
    <<: *replica
    ports: ["127.0.0.1:8082:8080", "127.0.0.1:9092:9090"]

  # It has no password, so no port of it is published.
  redis:
    image: redis:7-alpine
    command: [redis-server, --appendonly, "yes"]
    volumes: ["redis:/data"]
    restart: unless-stopped

  # Stands for your application. It answers with its host name.
  app:
    image: traefik/whoami
    deploy: {replicas: 3}

volumes:
  redis: {}
