// Reads the rules that a message's authors have given to protoc-gen-validate.
package main

import (
	"encoding/json"
	"maps"
	"os"
	"slices"

	"github.com/envoyproxy/protoc-gen-validate/validate"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	pb "google.golang.org/protobuf/types/descriptorpb"
)

const rulesHeading = `# Made by main.go, from the modules that types.txt names. Do not edit.
# Each line has what protoc-gen-validate demands of a message, by field or oneof.
`

// rulesOf gives them as JSON, by the name of the field or the oneof. It is empty if there are none.
func rulesOf(message *pb.DescriptorProto) string {
	rules := map[string]json.RawMessage{}
	for _, field := range message.Field {
		if !proto.HasExtension(field.GetOptions(), validate.E_Rules) {
			continue
		}
		given := proto.GetExtension(field.GetOptions(), validate.E_Rules).(*validate.FieldRules)
		text, err := protojson.Marshal(given)
		check(err)
		rules[field.GetName()] = text
	}
	for _, oneof := range message.OneofDecl {
		if proto.GetExtension(oneof.GetOptions(), validate.E_Required).(bool) {
			rules[oneof.GetName()] = json.RawMessage(`{"oneof":{"required":true}}`)
		}
	}
	if len(rules) == 0 {
		return ""
	}
	text, err := json.Marshal(rules)
	check(err)
	return string(text)
}

func (t table) writeRules() {
	text := rulesHeading
	for _, name := range slices.Sorted(maps.Keys(t)) {
		if t[name].rules != "" {
			text += "rules " + name + " " + t[name].rules + "\n"
		}
	}
	check(os.WriteFile("rules.txt", []byte(text), 0o644))
}
