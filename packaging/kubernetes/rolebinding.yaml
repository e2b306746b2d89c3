apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: cirque
  labels: {app.kubernetes.io/name: cirque}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: cirque}
subjects:
  - {kind: ServiceAccount, name: cirque}    # of the namespace that this is applied to
