// Writes the table of Envoy's and Istio's messages that the build reads. To renew it, raise the
// versions below and run `go run . > types.txt` in this folder, which also writes rules.txt.
package main

import (
	"fmt"
	"log"
	"maps"
	"os"
	"slices"
	"strings"

	pb "google.golang.org/protobuf/types/descriptorpb"
)

var modules = []string{
	"github.com/envoyproxy/go-control-plane/envoy@v1.40.0",
	"github.com/cncf/xds/go@v0.0.0-20260202195803-dba9d589def2",
	"istio.io/api@v1.31.0-rc.0.0.20260824154656-b943409680a7",
	"cel.dev/expr@v0.25.1",
	"go.opentelemetry.io/proto/otlp@v1.10.0",
	"google.golang.org/genproto/googleapis/api@v0.0.0-20260427160629-7cedc36a6bc4",
	"google.golang.org/genproto/googleapis/rpc@v0.0.0-20260427160629-7cedc36a6bc4",
}

const heading = `# Made by main.go. Do not edit. Each line has a kind, a name, and its members:
#   message NAME FIELD=NUMBER:TYPE...    []TYPE is a list, [KEY]TYPE a map, and TYPE|NAME part of a oneof
#   enum NAME VALUE=NUMBER...
#   service NAME METHOD=REQUEST:RESPONSE...    []TYPE is a stream
# The names and numbers are those of these Go modules, by their authors, under the Apache License 2.0:
`

// An entry is one line of the table, with the types that it cannot be used without.
type entry struct {
	kind    string
	members []string
	needs   []string
	rules   string
}

type table map[string]*entry

func typeOf(field *pb.FieldDescriptorProto) string {
	if field.TypeName != nil {
		return field.GetTypeName()[1:]
	}
	return strings.ToLower(strings.TrimPrefix(field.GetType().String(), "TYPE_"))
}

func listIf(isList bool) string {
	if isList {
		return "[]"
	}
	return ""
}

func (t table) addEnum(scope string, enum *pb.EnumDescriptorProto) {
	line := &entry{kind: "enum", needs: []string{scope}}
	for _, value := range enum.Value {
		line.members = append(line.members, fmt.Sprintf("%s=%d", value.GetName(), value.GetNumber()))
	}
	t[scope+"."+enum.GetName()] = line
}

func (t table) addMessage(scope string, message *pb.DescriptorProto) {
	name := scope + "." + message.GetName()
	mapEntries := map[string][]*pb.FieldDescriptorProto{}
	for _, nested := range message.NestedType {
		if nested.GetOptions().GetMapEntry() {
			mapEntries[name+"."+nested.GetName()] = nested.Field
		} else {
			t.addMessage(name, nested)
		}
	}
	for _, enum := range message.EnumType {
		t.addEnum(name, enum)
	}
	line := &entry{kind: "message", needs: []string{scope}, rules: rulesOf(message)}
	for _, field := range message.Field {
		prefix := listIf(field.GetLabel() == pb.FieldDescriptorProto_LABEL_REPEATED)
		value := typeOf(field)
		if pair, isMap := mapEntries[value]; isMap {
			prefix, value = "["+typeOf(pair[0])+"]", typeOf(pair[1])
		}
		member := fmt.Sprintf("%s=%d:%s%s", field.GetName(), field.GetNumber(), prefix, value)
		if field.OneofIndex != nil {
			member += "|" + message.OneofDecl[field.GetOneofIndex()].GetName()
		}
		line.members = append(line.members, member)
		line.needs = append(line.needs, value)
	}
	t[name] = line
}

func (t table) addService(scope string, service *pb.ServiceDescriptorProto) {
	line := &entry{kind: "service"}
	for _, method := range service.Method {
		request, response := method.GetInputType()[1:], method.GetOutputType()[1:]
		line.members = append(line.members, fmt.Sprintf("%s=%s%s:%s%s", method.GetName(),
			listIf(method.GetClientStreaming()), request, listIf(method.GetServerStreaming()), response))
		line.needs = append(line.needs, request, response)
	}
	t[scope+"."+service.GetName()] = line
}

func (t table) addFile(file *pb.FileDescriptorProto) {
	for _, message := range file.MessageType {
		t.addMessage(file.GetPackage(), message)
	}
	for _, enum := range file.EnumType {
		t.addEnum(file.GetPackage(), enum)
	}
	for _, service := range file.Service {
		t.addService(file.GetPackage(), service)
	}
}

// copyTo copies an entry and all that it needs. Scalars, packages and google.protobuf have no entries.
func (t table) copyTo(kept table, name string) {
	if t[name] == nil || kept[name] != nil {
		return
	}
	kept[name] = t[name]
	for _, need := range t[name].needs {
		t.copyTo(kept, need)
	}
}

func (t table) wanted() table {
	list, err := os.ReadFile("wanted.txt")
	check(err)
	kept := table{}
	for _, prefix := range strings.Split(string(list), "\n") {
		if prefix == "" || prefix[0] == '#' {
			continue
		}
		found := false
		for name := range t {
			if strings.HasPrefix(name+".", prefix+".") {
				t.copyTo(kept, name)
				found = true
			}
		}
		if !found {
			log.Fatalf("wanted.txt: no module has %s", prefix)
		}
	}
	return kept
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func main() {
	all := table{}
	fmt.Print(heading)
	for _, module := range modules {
		fmt.Println("#  ", module)
		for _, file := range descriptorsOf(module) {
			all.addFile(file)
		}
	}
	kept := all.wanted()
	for _, name := range slices.Sorted(maps.Keys(kept)) {
		fmt.Println(strings.Join(append([]string{kept[name].kind, name}, kept[name].members...), " "))
	}
	kept.writeRules()
}
