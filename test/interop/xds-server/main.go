// An ADS server on go-control-plane's snapshot cache. It reads snapshots as JSON from stdin, gives
// them to every node, and prints what the nodes answer.
package main

import (
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"log"
	"net"
	"os"

	cluster "github.com/envoyproxy/go-control-plane/envoy/config/cluster/v3"
	core "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	endpoint "github.com/envoyproxy/go-control-plane/envoy/config/endpoint/v3"
	listener "github.com/envoyproxy/go-control-plane/envoy/config/listener/v3"
	route "github.com/envoyproxy/go-control-plane/envoy/config/route/v3"
	tls "github.com/envoyproxy/go-control-plane/envoy/extensions/transport_sockets/tls/v3"
	discovery "github.com/envoyproxy/go-control-plane/envoy/service/discovery/v3"
	"github.com/envoyproxy/go-control-plane/pkg/cache/types"
	"github.com/envoyproxy/go-control-plane/pkg/cache/v3"
	"github.com/envoyproxy/go-control-plane/pkg/resource/v3"
	"github.com/envoyproxy/go-control-plane/pkg/server/v3"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	// The types that a snapshot may name in "@type".
	_ "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/http/cors/v3"
	_ "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/http/ext_authz/v3"
	_ "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/http/fault/v3"
	_ "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/http/jwt_authn/v3"
	_ "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/http/local_ratelimit/v3"
	_ "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/http/lua/v3"
	_ "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/http/rbac/v3"
	_ "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/http/router/v3"
	_ "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/listener/tls_inspector/v3"
	_ "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/network/http_connection_manager/v3"
	_ "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/network/tcp_proxy/v3"
	_ "github.com/envoyproxy/go-control-plane/envoy/extensions/upstreams/http/v3"
)

type push struct {
	Version                                         string
	Listeners, Routes, Clusters, Endpoints, Secrets []json.RawMessage
}

type everyNode struct{}

func (everyNode) ID(*core.Node) string { return "" }

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func decode(texts []json.RawMessage, kind proto.Message) (resources []types.Resource) {
	for _, text := range texts {
		message := proto.Clone(kind)
		check(protojson.Unmarshal(text, message))
		resources = append(resources, message)
	}
	return resources
}

func report(protocol, typeURL, refusal string) {
	if refusal != "" {
		fmt.Printf("NACK %s %s: %s\n", protocol, typeURL, refusal)
	}
}

var callbacks = server.CallbackFuncs{
	StreamRequestFunc: func(_ int64, request *discovery.DiscoveryRequest) error {
		report("sotw", request.TypeUrl, request.ErrorDetail.GetMessage())
		return nil
	},
	StreamDeltaRequestFunc: func(_ int64, request *discovery.DeltaDiscoveryRequest) error {
		report("delta", request.TypeUrl, request.ErrorDetail.GetMessage())
		return nil
	},
}

func main() {
	address := flag.String("listen", "127.0.0.1:0", "where to serve ADS")
	flag.Parse()
	ctx := context.Background()
	snapshots := cache.NewSnapshotCache(true, everyNode{}, nil)
	socket, err := net.Listen("tcp", *address)
	check(err)
	service := grpc.NewServer()
	discovery.RegisterAggregatedDiscoveryServiceServer(service, server.NewServer(ctx, snapshots, callbacks))
	go func() { check(service.Serve(socket)) }()
	fmt.Println("listening on", socket.Addr())

	input := json.NewDecoder(os.Stdin)
	input.DisallowUnknownFields()
	for {
		var next push
		err := input.Decode(&next)
		if err == io.EOF {
			return
		}
		check(err)
		snapshot, err := cache.NewSnapshot(next.Version, map[resource.Type][]types.Resource{
			resource.ListenerType: decode(next.Listeners, &listener.Listener{}),
			resource.RouteType:    decode(next.Routes, &route.RouteConfiguration{}),
			resource.ClusterType:  decode(next.Clusters, &cluster.Cluster{}),
			resource.EndpointType: decode(next.Endpoints, &endpoint.ClusterLoadAssignment{}),
			resource.SecretType:   decode(next.Secrets, &tls.Secret{}),
		})
		check(err)
		check(snapshots.SetSnapshot(ctx, "", snapshot))
		fmt.Printf("serving version %s.\n", next.Version)
	}
}
