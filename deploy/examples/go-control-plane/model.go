// Reads Pillion's resources as dynamic messages, so that no generated code is needed.

package main

import (
	"errors"
	"fmt"
	"os"

	"github.com/envoyproxy/go-control-plane/pkg/cache/types"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protodesc"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/descriptorpb"
	"google.golang.org/protobuf/types/dynamicpb"
)

const typePrefix = "type.googleapis.com/"

// resources holds those of one type, by name.
type resources = map[string]types.Resource

// mesh holds all resources, by type URL.
type mesh map[string]resources

// model knows the types from ApplyRequest, which has a list for each.
type model struct {
	document protoreflect.MessageType
	lists    map[string]protoreflect.FieldDescriptor
}

func loadModel(path string) (*model, error) {
	bytes, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	var set descriptorpb.FileDescriptorSet
	if err := proto.Unmarshal(bytes, &set); err != nil {
		return nil, err
	}
	files, err := protodesc.NewFiles(&set)
	if err != nil {
		return nil, err
	}
	document, err := dynamicpb.NewTypes(files).FindMessageByName("pillion.v1.ApplyRequest")
	if err != nil {
		return nil, fmt.Errorf("pillion.v1.ApplyRequest: %w", err)
	}
	lists := map[string]protoreflect.FieldDescriptor{}
	fields := document.Descriptor().Fields()
	for i := range fields.Len() {
		if field := fields.Get(i); field.IsList() {
			lists[typePrefix+string(field.Message().FullName())] = field
		}
	}
	return &model{document, lists}, nil
}

func (m *model) typeURLs() (urls []string) {
	for url := range m.lists {
		urls = append(urls, url)
	}
	return urls
}

func (m *model) read(path string) (mesh, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	document := m.document.New()
	if err := protojson.Unmarshal(text, document.Interface()); err != nil {
		return nil, err
	}
	if document.Has(document.Descriptor().Fields().ByName("selector")) {
		return nil, errors.New("selector is not supported: every sidecar gets everything")
	}
	all := mesh{}
	for url, field := range m.lists {
		all[url] = resources{}
		list := document.Get(field).List()
		for i := range list.Len() {
			resource := list.Get(i).Message()
			name := resource.Get(field.Message().Fields().ByName("name")).String()
			if all[url][name] != nil {
				return nil, fmt.Errorf("%s: the name %q is given twice", field.Name(), name)
			}
			all[url][name] = resource.Interface()
		}
	}
	return all, nil
}
