# A Prometheus that watches one Cirque on the same machine:
#
#   prometheus --config.file=conf/monitoring/prometheus.yml --web.listen-address=127.0.0.1:9099
#
# Prometheus's own default port is 9090 too.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: cirque          # CirqueDown looks for this name
    static_configs:
      - targets: ["127.0.0.1:9090"]   # each replica's admin address
    # authorization: {credentials_file: /etc/prometheus/cirque.token}
