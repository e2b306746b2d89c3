apiVersion: v1
kind: ConfigMap
metadata:
  name: cirque
  labels: {app.kubernetes.io/name: cirque}
data:
  cirque.yaml: |
    threads: 2
    shutdown_delay: 5s          # clients still arrive until every node has heard that the pod is going
    shutdown_timeout: 20s       # with the delay, under the pod's terminationGracePeriodSeconds
    access_log: {format: json}

    # The kubelet's probes need no token, but the other routes on an address that it can reach do.
    admin:
      address: 0.0.0.0:9090
      token: ${ADMIN_TOKEN}

    listeners:
      - address: 0.0.0.0:8080

    pools:
      web:
        discovery:
          kubernetes: {service: web, port: http}    # a Service in this namespace, and its port's name
        retry_on: [502, 503]
        eject: {statuses: [5xx]}
        affinity: {mode: cookie}
