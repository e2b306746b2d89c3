# All that discovery needs in one namespace. `prefer_zone_of` also needs a ClusterRole that can get nodes.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: cirque
  labels: {app.kubernetes.io/name: cirque}
rules:
  - apiGroups: [discovery.k8s.io]
    resources: [endpointslices]
    verbs: [list, watch]
