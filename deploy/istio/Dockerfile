# Istio's own proxy image, with Pillion in Envoy's place. From the repository's root:
#   docker build -f deploy/Dockerfile -t pillion:0.1.0 .
#   docker build --build-arg ISTIO_IMAGE=IMAGE -t registry.example/pillion-istio:0.1.0 deploy/istio
# IMAGE is what the istio-proxy containers of your mesh run, in its default variant and not the distroless one.
ARG ISTIO_IMAGE
ARG PILLION_IMAGE=pillion:0.1.0
FROM ${PILLION_IMAGE} AS pillion

# pilot-agent, its bootstrap template and iptables stay, since the init container runs this image too.
FROM ${ISTIO_IMAGE}
COPY --from=pillion /usr/local/bin/node /usr/local/bin/node
COPY --from=pillion /opt/pillion /opt/pillion
COPY envoy /usr/local/bin/envoy
