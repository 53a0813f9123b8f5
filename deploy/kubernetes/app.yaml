# An application behind its sidecar. The sidecar and its volume were added by:
# pillion inject --no-intercept --control=pillion-control:18000 --env=OTEL_SERVICE_NAME=web --env=OTEL_EXPORTER_OTLP_ENDPOINT=http://otel-collector:4318
apiVersion: v1
kind: Service
metadata:
  name: web
spec:
  selector: { app: web }
  ports:
    - { name: http, port: 80, targetPort: 15006 } # the sidecar's inbound listener
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: web
spec:
  replicas: 2
  selector:
    matchLabels: { app: web }
  template:
    metadata:
      labels: { app: web }
      annotations:
        prometheus.io/scrape: 'true'
        prometheus.io/port: '15021'
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 101
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: app
          image: nginxinc/nginx-unprivileged:1.28-alpine
          ports:
            - { name: http, containerPort: 8080 }
          readinessProbe:
            httpGet: { path: /, port: http }
          lifecycle:
            # It is stopped before the sidecar, so it must serve until the pod has left the Service.
            preStop:
              sleep: { seconds: 5 }
          resources:
            requests: { cpu: 50m, memory: 64Mi }
            limits: { memory: 128Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: tmp, mountPath: /tmp }
      volumes:
        - name: pillion-state
          emptyDir: {}
        - name: tmp
          emptyDir: {}
      initContainers:
        - name: pillion
          image: pillion:0.1.0
          restartPolicy: Always
          args:
            - run
            - --node-id=$(POD_NAME).$(POD_NAMESPACE)
            - --control=pillion-control:18000
            - --label=app=web
            - --state-dir=/var/lib/pillion
            - --health=0.0.0.0:15021
            - --drain-timeout=25s
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
            - name: POD_NAMESPACE
              valueFrom:
                fieldRef:
                  fieldPath: metadata.namespace
            - name: NODE_OPTIONS
              value: --max-old-space-size=192
            - name: OTEL_SERVICE_NAME
              value: web
            - name: OTEL_EXPORTER_OTLP_ENDPOINT
              value: http://otel-collector:4318
          ports:
            - name: pillion-health
              containerPort: 15021
          startupProbe:
            httpGet:
              path: /ready
              port: 15021
            periodSeconds: 1
            timeoutSeconds: 3
            failureThreshold: 300
          readinessProbe:
            httpGet:
              path: /ready
              port: 15021
            periodSeconds: 5
            timeoutSeconds: 3
            failureThreshold: 2
          livenessProbe:
            httpGet:
              path: /live
              port: 15021
            periodSeconds: 10
            timeoutSeconds: 3
            failureThreshold: 3
          resources:
            requests:
              cpu: 100m
              memory: 256Mi
            limits:
              memory: 256Mi
          securityContext:
            runAsNonRoot: true
            runAsUser: 1337
            runAsGroup: 1337
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop:
                - ALL
            seccompProfile:
              type: RuntimeDefault
          volumeMounts:
            - name: pillion-state
              mountPath: /var/lib/pillion
