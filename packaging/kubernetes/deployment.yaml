# Build the image from conf/docker/Dockerfile, push it where the cluster can pull it, and name it below.
# Name your Service in configmap.yaml. Then, in that Service's namespace:
#
#   kubectl create secret generic cirque --from-literal=admin-token="$(openssl rand -hex 32)"
#   kubectl apply -f packaging/kubernetes
apiVersion: apps/v1
kind: Deployment
metadata:
  name: cirque
  labels: {app.kubernetes.io/name: cirque}
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: cirque}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  template:
    metadata:
      labels: {app.kubernetes.io/name: cirque}
    spec:
      serviceAccountName: cirque
      terminationGracePeriodSeconds: 30     # over shutdown_delay plus shutdown_timeout
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: cirque}
      containers:
        - name: cirque
          image: cirque:0.1.0
          env:
            - name: ADMIN_TOKEN
              valueFrom:
                secretKeyRef: {name: cirque, key: admin-token}
          ports:
            - {name: http, containerPort: 8080}
            - {name: admin, containerPort: 9090}
          # A rollout stops at a replica that cannot list its backends.
          startupProbe:
            httpGet: {path: "/readyz?discovery=true", port: admin}
            periodSeconds: 1
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 10
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
            timeoutSeconds: 2
          resources:
            requests: {cpu: 250m, memory: 128Mi}
            limits: {memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            # The whole directory, since a file mounted by subPath never changes and so cannot be reloaded.
            - {name: config, mountPath: /etc/cirque, readOnly: true}
            - {name: state, mountPath: /var/lib/cirque}
      volumes:
        - name: config
          configMap: {name: cirque}
        - name: state
          emptyDir: {}
