apiVersion: v1
kind: Namespace
metadata:
  name: pillion-example
  labels:
    # Interception needs NET_ADMIN, which only "privileged" allows.
    pod-security.kubernetes.io/enforce: restricted
