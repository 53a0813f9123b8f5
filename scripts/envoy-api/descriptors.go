// Reads the descriptors out of a module's generated source, which takes seconds where compiling it takes minutes.
package main

import (
	"encoding/json"
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"

	"google.golang.org/protobuf/proto"
	pb "google.golang.org/protobuf/types/descriptorpb"
)

func folderOf(module string) string {
	download := exec.Command("go", "mod", "download", "-json", module)
	// Inside this module, the command would add to its go.sum.
	download.Dir = os.TempDir()
	output, err := download.Output()
	check(err)
	var answer struct{ Dir string }
	check(json.Unmarshal(output, &answer))
	return answer.Dir
}

// bytesOf joins the literals of an expression: older generators write a list of bytes, and newer ones strings.
func bytesOf(expression ast.Expr) (raw []byte) {
	for node := range ast.Preorder(expression) {
		literal, isLiteral := node.(*ast.BasicLit)
		if !isLiteral {
			continue
		}
		if literal.Kind == token.STRING {
			text, err := strconv.Unquote(literal.Value)
			check(err)
			raw = append(raw, text...)
		} else {
			number, err := strconv.ParseUint(literal.Value, 0, 8)
			check(err)
			raw = append(raw, byte(number))
		}
	}
	return raw
}

func descriptorIn(path string) *pb.FileDescriptorProto {
	source, err := parser.ParseFile(token.NewFileSet(), path, nil, parser.SkipObjectResolution)
	check(err)
	file := &pb.FileDescriptorProto{}
	for node := range ast.Preorder(source) {
		value, isValue := node.(*ast.ValueSpec)
		if isValue && strings.HasSuffix(value.Names[0].Name, "_rawDesc") {
			check(proto.Unmarshal(bytesOf(value.Values[0]), file))
		}
	}
	return file
}

func descriptorsOf(module string) (files []*pb.FileDescriptorProto) {
	check(filepath.WalkDir(folderOf(module), func(path string, _ fs.DirEntry, err error) error {
		if strings.HasSuffix(path, ".pb.go") && !strings.HasSuffix(path, "_vtproto.pb.go") {
			files = append(files, descriptorIn(path))
		}
		return err
	}))
	return files
}
