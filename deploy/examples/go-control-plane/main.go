// An example control plane for Pillion's own resource types. It serves a JSON file to every
// sidecar, and reads it again on SIGHUP.
package main

import (
	"context"
	"flag"
	"log"
	"net"
	"os"
	"os/signal"
	"syscall"
	"time"

	discovery "github.com/envoyproxy/go-control-plane/envoy/service/discovery/v3"
	"github.com/envoyproxy/go-control-plane/pkg/server/sotw/v3"
	"github.com/envoyproxy/go-control-plane/pkg/server/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/keepalive"
)

func logRefusal(reason string) error {
	if reason != "" {
		log.Printf("a sidecar refused %s", reason)
	}
	return nil
}

var callbacks = server.CallbackFuncs{
	StreamRequestFunc: func(_ int64, request *discovery.DiscoveryRequest) error {
		return logRefusal(request.GetErrorDetail().GetMessage())
	},
	StreamDeltaRequestFunc: func(_ int64, request *discovery.DeltaDiscoveryRequest) error {
		return logRefusal(request.GetErrorDetail().GetMessage())
	},
}

func main() {
	address := flag.String("listen", "127.0.0.1:18000", "where to serve ADS")
	protos := flag.String("protos", "pillion.binpb", "Pillion's protos, from buf build")
	config := flag.String("config", "mesh.json", "the resources to serve")
	flag.Parse()

	model, err := loadModel(*protos)
	if err != nil {
		log.Fatalf("%s: %v", *protos, err)
	}
	store := newStore(model.typeURLs())
	load := func() error {
		mesh, err := model.read(*config)
		if err != nil {
			return err
		}
		return store.replace(mesh)
	}
	if err := load(); err != nil {
		log.Fatalf("%s: %v", *config, err)
	}

	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	go func() {
		for range hangups {
			if err := load(); err != nil {
				log.Printf("%s: %v", *config, err)
			}
		}
	}()

	// Sidecars ping every 30 s. By default gRPC hangs up on that.
	service := grpc.NewServer(grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: 15 * time.Second}))
	ads := server.NewServer(context.Background(), store.mux(), callbacks, sotw.WithOrderedADS())
	discovery.RegisterAggregatedDiscoveryServiceServer(service, ads)
	socket, err := net.Listen("tcp", *address)
	if err != nil {
		log.Fatal(err)
	}
	log.Printf("listening on %s", socket.Addr())
	log.Fatal(service.Serve(socket))
}
