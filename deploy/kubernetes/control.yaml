# The control stub. Whoever can reach it can change the mesh; see docs/control-planes.md.
apiVersion: v1
kind: Service
metadata:
  name: pillion-control
spec:
  selector: { app: pillion-control }
  ports:
    - { name: xds, port: 18000 }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: pillion-control
  annotations: { pillion/inject: 'false' }
spec:
  replicas: 1
  selector:
    matchLabels: { app: pillion-control }
  template:
    metadata:
      labels: { app: pillion-control }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1337
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: control
          image: pillion:0.1.0
          args: [control, --config=/etc/pillion, '--listen=0.0.0.0:18000']
          ports:
            - { name: xds, containerPort: 18000 }
          readinessProbe:
            tcpSocket: { port: xds }
          resources:
            requests: { cpu: 50m, memory: 128Mi }
            limits: { memory: 256Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: mesh, mountPath: /etc/pillion, readOnly: true }
      volumes:
        - name: mesh
          configMap: { name: pillion-mesh }
