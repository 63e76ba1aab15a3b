package store

import (
	"errors"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/trust"
)

var somePeer, anotherPeer = strings.Repeat("ab", 32), strings.Repeat("cd", 32)

func succeed(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func loadState(t *testing.T, path string) *State {
	t.Helper()
	s, err := Load(path)
	succeed(t, err)
	t.Cleanup(func() { s.Close() })
	return s
}

func copyFolder(t *testing.T, from, to string) {
	succeed(t, os.MkdirAll(to, 0o700))
	for name, content := range filesIn(t, from) {
		succeed(t, os.WriteFile(filepath.Join(to, name), []byte(content), 0o600))
	}
}

func filesIn(t *testing.T, folder string) map[string]string {
	files := map[string]string{}
	entries, _ := os.ReadDir(folder) // A missing folder has no files.
	for _, entry := range entries {
		content, err := os.ReadFile(filepath.Join(folder, entry.Name()))
		succeed(t, err)
		files[entry.Name()] = string(content)
	}
	return files
}

// watchState follows s as the daemon does. await returns after the Refresh that makes done true.
func watchState(t *testing.T, s *State) (await func(done func() bool)) {
	refreshed := make(chan struct{}, 1)
	var watching sync.WaitGroup
	t.Cleanup(watching.Wait)
	watching.Go(func() {
		err := s.Watch(t.Context(), func() {
			s.Refresh()
			select {
			case refreshed <- struct{}{}:
			default:
			}
		})
		if err != nil {
			t.Error(err)
		}
	})
	<-refreshed
	return func(done func() bool) {
		for !done() {
			<-refreshed
		}
	}
}

// The path is link/state, and the link leads to live. Each swap returns where the old folder is now.
func TestARestoredFolderIsFollowed(t *testing.T) {
	for name, swap := range map[string]func(t *testing.T, root string) (old string){
		"renamed": func(t *testing.T, root string) string {
			succeed(t, os.Rename(root+"/live/state", root+"/old"), os.Rename(root+"/backup/state", root+"/live/state"))
			return root + "/old"
		},
		"parent renamed": func(t *testing.T, root string) string {
			succeed(t, os.Rename(root+"/live", root+"/old"), os.Rename(root+"/backup", root+"/live"))
			return root + "/old/state"
		},
		"link repointed": func(t *testing.T, root string) string {
			succeed(t, os.Remove(root+"/link"), os.Symlink("backup", root+"/link"))
			return root + "/live/state"
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			root := t.TempDir()
			succeed(t, os.Mkdir(root+"/live", 0o700), os.Symlink("live", root+"/link"))
			s := loadState(t, root+"/link/state")
			copyFolder(t, s.path, root+"/backup/state")
			succeed(t, s.Paired.Add(somePeer, trust.Terms{}))
			before := filesIn(t, s.path)
			await := watchState(t, s)

			old := swap(t, root)
			await(func() bool { return !s.Paired.Has(somePeer) && len(s.Problems()) == 0 })
			if _, err := Open(s.path); err == nil {
				t.Error("a second daemon can use the restored folder")
			}
			succeed(t, s.Paired.Add(anotherPeer, trust.Terms{}))
			succeed(t, os.Remove(filepath.Join(s.path, peersName)))
			await(func() bool { return !s.Paired.Has(anotherPeer) })
			if !maps.Equal(filesIn(t, old), before) {
				t.Error("the old folder was written")
			}
			loadState(t, old)
		})
	}
}

func TestAFolderThatCannotBeFollowedIsReportedAndNotWritten(t *testing.T) {
	for problem, replace := range map[string]func(t *testing.T, path, old string){
		"is gone":             func(*testing.T, string, string) {},
		"replaced by one":     func(t *testing.T, path, _ string) { succeed(t, os.Mkdir(path, 0o700)) },
		"without this device": func(t *testing.T, path, _ string) { loadState(t, path).Close() },
		"another nfcsecd": func(t *testing.T, path, old string) {
			copyFolder(t, old, path)
			loadState(t, path)
		},
	} {
		t.Run(problem, func(t *testing.T) {
			root := t.TempDir()
			path, old := root+"/state", root+"/old"
			s := loadState(t, path)
			succeed(t, s.Paired.Add(somePeer, trust.Terms{}), os.Rename(path, old))
			replace(t, path, old)
			inNew, inOld := filesIn(t, path), filesIn(t, old)

			_, problems := s.Refresh()
			if len(problems) != 1 || !strings.Contains(problems[0], problem) {
				t.Errorf("the problems are %q", problems)
			}
			for _, err := range []error{s.Paired.Remove(somePeer), s.Paired.CanAdd(anotherPeer, trust.Terms{}), s.Reset()} {
				if !errors.Is(err, errSwapped) {
					t.Errorf("a change gave %v", err)
				}
			}
			if !maps.Equal(filesIn(t, path), inNew) || !maps.Equal(filesIn(t, old), inOld) {
				t.Error("a folder was written")
			}

			succeed(t, os.RemoveAll(path), os.Rename(old, path))
			s.Refresh()
			if len(s.Problems()) > 0 || !s.Paired.Has(somePeer) {
				t.Errorf("with the folder back, the problems are %q", s.Problems())
			}
			succeed(t, s.Paired.Remove(somePeer))
		})
	}
}
