// Puts resources into go-control-plane's caches.

package main

import (
	"context"
	"crypto/rand"
	"errors"
	"maps"
	"slices"

	core "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	"github.com/envoyproxy/go-control-plane/pkg/cache/types"
	"github.com/envoyproxy/go-control-plane/pkg/cache/v3"
	"google.golang.org/protobuf/proto"
)

const (
	clusterType  = typePrefix + "pillion.v1.Cluster"
	serverType   = typePrefix + "pillion.v1.Server"
	listenerType = typePrefix + "pillion.v1.Listener"
)

// store serves delta from a linear cache for each type, and state of the world from a snapshot
// cache. A linear cache cannot do both: in state of the world it sends only what has changed,
// unless the type is Envoy's Listener or Cluster, and Pillion would delete the rest.
type store struct {
	order     []string
	linear    map[string]*cache.LinearCache
	snapshots cache.SnapshotCache
	current   snapshot
}

type everyNode struct{}

func (everyNode) ID(*core.Node) string { return "" }

func newStore(typeURLs []string) *store {
	last := []string{clusterType, serverType, listenerType}
	first := slices.DeleteFunc(typeURLs, func(url string) bool { return slices.Contains(last, url) })
	s := &store{
		order:     append(first, last...),
		linear:    map[string]*cache.LinearCache{},
		snapshots: cache.NewSnapshotCache(false, everyNode{}, nil),
		current:   snapshot{},
	}
	for _, url := range s.order {
		s.linear[url] = cache.NewLinearCache(url)
	}
	return s
}

func (s *store) mux() cache.Cache {
	caches := map[string]cache.Cache{"sotw": s.snapshots}
	for url, linear := range s.linear {
		caches[url] = linear
	}
	return &cache.MuxCache{
		Classify:      func(*cache.Request) string { return "sotw" },
		ClassifyDelta: func(request *cache.DeltaRequest) string { return request.GetTypeUrl() },
		Caches:        caches,
	}
}

// replace makes before it breaks: what listeners need goes out before them, and is withdrawn after.
func (s *store) replace(next mesh) error {
	for _, url := range s.order {
		both := resources{}
		if url != listenerType {
			maps.Copy(both, s.current[url].resources)
		}
		maps.Copy(both, next[url])
		if err := s.publish(url, both); err != nil {
			return err
		}
	}
	for _, url := range slices.Backward(s.order) {
		if err := s.publish(url, next[url]); err != nil {
			return err
		}
	}
	return nil
}

func (s *store) publish(url string, all resources) error {
	same := func(a, b types.Resource) bool { return proto.Equal(a, b) }
	if old, known := s.current[url]; known && maps.EqualFunc(old.resources, all, same) {
		return nil
	}
	s.linear[url].SetResources(all)
	s.current = maps.Clone(s.current)
	// A counter would repeat itself after a restart, and a sidecar would then miss an update.
	s.current[url] = versioned{rand.Text(), all}
	return s.snapshots.SetSnapshot(context.Background(), "", s.current)
}

type versioned struct {
	version   string
	resources resources
}

// snapshot stands in for cache.Snapshot, which takes only Envoy's types.
type snapshot map[string]versioned

func (s snapshot) GetVersion(url string) string { return s[url].version }

func (s snapshot) GetResources(url string) resources { return s[url].resources }

func (s snapshot) GetResourcesAndTTL(url string) map[string]types.ResourceWithTTL {
	all := map[string]types.ResourceWithTTL{}
	for name, resource := range s[url].resources {
		all[name] = types.ResourceWithTTL{Resource: resource}
	}
	return all
}

func (snapshot) ConstructVersionMap() error { return errors.New("delta is for the linear caches") }

func (snapshot) GetVersionMap(string) map[string]string { return nil }
