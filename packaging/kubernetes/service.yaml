# The admin port is left out, so that it is never published.
apiVersion: v1
kind: Service
metadata:
  name: cirque
  labels: {app.kubernetes.io/name: cirque}
spec:
  type: LoadBalancer
  externalTrafficPolicy: Local    # keeps the client's address
  selector: {app.kubernetes.io/name: cirque}
  ports:
    - {name: http, port: 80, targetPort: http}
