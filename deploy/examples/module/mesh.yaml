# pillion run --config deploy/examples/module/mesh.yaml --module-dir deploy/examples/module
modules:
  - name: keys
    file: api-keys.ts
    revision: '1'
    timeout: 2s
    config: [{ name: service, value: 'http://127.0.0.1:8090/account' }]
listeners:
  - name: inbound
    binds: [{ address: '127.0.0.1:8080' }]
    strict_paths: true
    filters:
      - module: { name: keys }
      - rules:
          http_request:
            - deny deny_status 402 if { path_beg /reports } { js.keys.plan -m str free }
    default_cluster: app
clusters:
  - name: app
    servers: [{ name: a, address: '127.0.0.1:8081' }]
