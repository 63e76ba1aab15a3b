package provision

import (
	"cmp"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
)

// isKeyText reports whether a value of ssh_key is a key itself, and not a path.
func isKeyText(value string) bool {
	return strings.Contains(value, " AAAA") || cert.IsPrivateKey([]byte(value))
}

func readKeys(sources []string) (keys []string, _ error) {
	for _, source := range sources {
		content, name := source, "the ssh key"
		if !isKeyText(source) {
			var err error
			if content, err = readInput(fmt.Sprintf("the ssh key, %q", source), source); err != nil {
				return nil, err
			}
			name = strconv.Quote(source)
		}
		more, err := plan.ParseKeys([]byte(content))
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		keys = append(keys, slices.DeleteFunc(more, func(key string) bool { return slices.Contains(keys, key) })...)
	}
	return keys, nil
}

func ownKeyFiles() (paths []string) {
	files, _ := fs.Glob(os.DirFS(cmp.Or(home(), "/")), ".ssh/id_*.pub") // The pattern is well formed.
	for _, file := range files {
		if !strings.HasSuffix(file, "-cert.pub") && !strings.Contains(file, "id_dsa") {
			paths = append(paths, filepath.Join(home(), file))
		}
	}
	return paths
}
