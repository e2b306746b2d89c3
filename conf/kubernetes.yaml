# The pods of a Kubernetes Service, with sticky sessions. A pod that is terminating keeps its
# sessions for as long as it serves. This needs a build with the feature `kubernetes`, and the right
# to list and watch EndpointSlices; packaging/kubernetes has the manifests.
shutdown_delay: 5s            # clients still arrive for a moment after SIGTERM
shutdown_timeout: 20s
access_log: {format: json}
# admin: {address: 0.0.0.0:9090, token: "${ADMIN_TOKEN}"}   # for probes of /healthz and /readyz

listeners:
  - address: 0.0.0.0:8080

pools:
  web:
    discovery:
      kubernetes:
        service: web
        port: http            # a port's name in the Service; leave out if it has only one
        # namespace: shop     # by default this pod's, or that of the kubeconfig's context
        # kubeconfig: /etc/cirque/kubeconfig    # from outside the cluster
        # prefer_zone_of: ${NODE_NAME}          # pods in other zones are backups
    balance: least_requests
    retry_on: [502, 503]
    eject: {statuses: [5xx]}
    affinity: {mode: cookie}
