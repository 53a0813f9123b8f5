module pillion/envoy-api

go 1.24.1

require (
	github.com/envoyproxy/protoc-gen-validate v1.3.3
	google.golang.org/protobuf v1.36.12
)
