package boardtest

import (
	"maps"
	"os"

	"github.com/godbus/dbus/v5"

	"github.com/nfcsecd/nfcsecd/internal/testrig/inproc"
)

// A Snapshot is all that a Board keeps through a power cut.
type Snapshot struct {
	root, daemon string // folders
	hostName     string
	sshRuns      bool
	profiles     map[dbus.ObjectPath]profile
	active       dbus.ObjectPath
}

// Save returns the folder with the daemon's state, and leaves the daemon with none until Load.
func (d *Daemon) Save() string {
	d.Part()
	saved := d.StateDir
	d.StateDir = inproc.DirInMemory(d.t)
	d.Restart()
	return saved
}

// Load starts the daemon from a copy of what Save has returned.
func (d *Daemon) Load(saved string) {
	old := d.StateDir
	d.StateDir = inproc.DirInMemory(d.t)
	must(d.t, os.CopyFS(d.StateDir, os.DirFS(saved)))
	files, err := os.ReadDir(d.StateDir)
	must(d.t, err)
	for _, file := range files {
		must(d.t, os.Chmod(d.StateDir+"/"+file.Name(), 0o600))
	}
	d.Restart()
	must(d.t, os.RemoveAll(old))
}

// Snapshot ends the board's service. Only Restore starts the board again.
func (b *Board) Snapshot() Snapshot {
	b.stopService()
	s := Snapshot{root: inproc.DirInMemory(b.Daemon.t), daemon: b.Save()}
	must(b.Daemon.t, os.CopyFS(s.root, os.DirFS(b.Root)))
	b.mu.Lock()
	defer b.mu.Unlock()
	s.hostName, s.sshRuns, s.active = b.hostName, b.sshRuns, b.active
	s.profiles = maps.Clone(b.profiles)
	return s
}

// Restore starts the board from one of its snapshots.
func (b *Board) Restore(s Snapshot) {
	b.Part()
	b.stopService()
	must(b.Daemon.t, os.RemoveAll(b.Root))
	must(b.Daemon.t, os.CopyFS(b.Root, os.DirFS(s.root)))
	b.mu.Lock()
	b.hostName, b.sshRuns, b.active = s.hostName, s.sshRuns, s.active
	b.profiles = maps.Clone(s.profiles)
	b.mu.Unlock()
	b.losePower()
	b.Load(s.daemon)
	b.stopService = b.Serve(b.Client)
}
