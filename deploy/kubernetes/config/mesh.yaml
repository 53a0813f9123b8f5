# What the control stub serves to the sidecars of pods labelled app=web.
selector: { labels: { app: web } }
listeners:
  - name: inbound
    binds: [{ address: '0.0.0.0:15006' }]
    direction: inbound
    strict_paths: true
    refuse_connect: true
    # Some servers would read a client's x_client as the x-client below.
    odd_header_names: delete
    http_request:
      - set-header x-client %[src]
      - deny deny_status 403 if { path_beg /private }
    default_cluster: app
clusters:
  - name: app
    timeouts: { connect: 1s, server: 30s }
    servers:
      - { name: local, address: '127.0.0.1:8080' }
