apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: cirque
  labels: {app.kubernetes.io/name: cirque}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow   # a replica that is not ready must not hold up a node's drain
  selector:
    matchLabels: {app.kubernetes.io/name: cirque}
