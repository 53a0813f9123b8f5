apiVersion: networking.istio.io/v1alpha3
kind: EnvoyFilter
metadata: { name: web-rate-limit, namespace: default }
spec:
  workloadSelector: { labels: { app: web } }
  configPatches:
    - applyTo: HTTP_FILTER
      match: { context: SIDECAR_INBOUND }
      patch:
        operation: INSERT_FIRST
        value:
          name: web-pods
          is_optional: true
          typed_config:
            '@type': type.googleapis.com/udpa.type.v1.TypedStruct
            type_url: type.googleapis.com/pillion.v1.PeerGroup
            value:
              { bind: ':15030', members_from_cluster: outbound|80||web.default.svc.cluster.local }
    - applyTo: HTTP_FILTER
      match: { context: SIDECAR_INBOUND }
      patch:
        operation: INSERT_FIRST
        value:
          name: web-limit
          is_optional: true
          typed_config:
            '@type': type.googleapis.com/udpa.type.v1.TypedStruct
            type_url: type.googleapis.com/pillion.v1.Filter
            value: { rate_limit: { requests: 300, per: 1m, peer_group: web-pods } }
