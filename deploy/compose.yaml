# The Kubernetes example on one host: docker compose -f deploy/compose.yaml up --build
# Then: curl http://127.0.0.1:8080/
name: pillion-example

x-pillion: &pillion
  build: { context: .., dockerfile: deploy/Dockerfile }
  read_only: true
  cap_drop: [ALL]
  security_opt: ['no-new-privileges:true']
  restart: unless-stopped

services:
  pillion-control:
    <<: *pillion
    command: [control, --config=/etc/pillion, '--listen=0.0.0.0:18000']
    volumes: ['./kubernetes/config/mesh.yaml:/etc/pillion/mesh.yaml:ro']

  otel-collector:
    image: otel/opentelemetry-collector:0.165.0
    command: [--config=/etc/collector/collector.yaml]
    volumes: ['./kubernetes/config/collector.yaml:/etc/collector/collector.yaml:ro']

  sidecar:
    <<: *pillion
    command:
      - run
      - --node-id=web-1
      - --control=pillion-control:18000
      - --label=app=web
      - --state-dir=/var/lib/pillion
      - --health=0.0.0.0:15021
    environment:
      NODE_OPTIONS: --max-old-space-size=192
      OTEL_SERVICE_NAME: web
      OTEL_EXPORTER_OTLP_ENDPOINT: http://otel-collector:4318
    ports: ['127.0.0.1:8080:15006', '127.0.0.1:15021:15021']
    volumes: ['state:/var/lib/pillion']
    mem_limit: 256m
    stop_grace_period: 30s
    healthcheck:
      test: [CMD, pillion, wait, --timeout=2s]
      interval: 5s
      start_period: 30s
    depends_on: [pillion-control, otel-collector]

  app:
    image: nginxinc/nginx-unprivileged:1.28-alpine
    # One network namespace, as in a pod.
    network_mode: service:sidecar
    depends_on:
      sidecar: { condition: service_healthy }

volumes:
  state:
