# Moves one workload to Pillion: kubectl patch deployment NAME --patch-file deploy/istio/patch.yaml
spec:
  template:
    metadata:
      annotations:
        # Istio takes a name without a slash for one of its own images.
        sidecar.istio.io/proxyImage: registry.example/pillion-istio:0.1.0
