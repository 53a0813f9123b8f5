# A sidecar behind `pillion intercept`, with that command's default ports. Run it as uid 1337.
# "[::]" takes IPv4 too. On a kernel without IPv6, write "0.0.0.0".
listeners:
  # Connections from other pods. Port 8080 is the application's HTTP.
  - name: inbound
    binds: [{ address: '[::]:15006', original_destination: true }]
    tcp_request_connection:
      # It was made straight to the sidecar, and not redirected.
      - reject if { dst_port 15001 15006 } { dst_is_local }
    chains:
      - { destination_ports: [8080], listener: inbound-http }
    # Without this line, the pod's other ports are blocked.
    default_chain: inbound-other
  - name: inbound-http
    binds: [{ address: internal }]
    strict_paths: true
    refuse_connect: true
    default_cluster: app
  - name: inbound-other
    mode: tcp
    binds: [{ address: internal }]
    default_cluster: passthrough

  # The application's own connections. 10.96.0.10:80 is the address of the service "api".
  - name: outbound
    direction: outbound
    binds: [{ address: '[::]:15001', original_destination: true }]
    tcp_request_connection:
      - reject if { dst_port 15001 15006 } { dst_is_local }
    chains:
      - { destination_ranges: [10.96.0.10/32], destination_ports: [80], listener: outbound-api }
    # Without this line, unknown destinations are blocked: their connections are reset.
    default_chain: outbound-other
  - name: outbound-api
    direction: outbound
    binds: [{ address: internal }]
    default_cluster: api
  - name: outbound-other
    direction: outbound
    mode: tcp
    binds: [{ address: internal }]
    default_cluster: passthrough

clusters:
  - name: app
    servers: [{ name: local, address: '127.0.0.1:8080' }]
  - name: api
    servers:
      - { name: a, address: '10.244.1.7:8080' }
      - { name: b, address: '10.244.2.7:8080' }
  # This address stands for the one that the client asked for.
  - name: passthrough
    servers: [{ name: original, address: '0.0.0.0:0' }]
