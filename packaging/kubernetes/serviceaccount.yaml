apiVersion: v1
kind: ServiceAccount
metadata:
  name: cirque
  labels: {app.kubernetes.io/name: cirque}
