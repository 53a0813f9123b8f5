# kubectl apply -k deploy/kubernetes; see docs/kubernetes.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: pillion-example
resources:
  - namespace.yaml
  - control.yaml
  - collector.yaml
  - app.yaml
images:
  - name: pillion
    newName: pillion # where you have pushed it
configMapGenerator:
  - name: pillion-mesh
    files: [config/mesh.yaml]
  - name: otel-collector
    files: [config/collector.yaml]
# The stub watches its folder, so an edit of the mesh is pushed, and no pod restarts.
generatorOptions:
  disableNameSuffixHash: true
