package integration

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/rpc"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"golang.org/x/crypto/ssh"

	"github.com/nfcsecd/nfcsecd/device"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/boardtest"
	"github.com/nfcsecd/nfcsecd/internal/testrig/inproc"
)

var installersKey = strings.TrimSpace(string(ssh.MarshalAuthorizedKey(testrig.NewOwner(2).Key.PublicKey())))

// checkSetUp fails unless a machine has joined boardtest.Network as "sensor", and admits installersKey.
func checkSetUp(machine *boardtest.Machine) error {
	system := machine.System()
	if system.HostName != "sensor" || system.Joined != boardtest.Network || !strings.Contains(system.Keys, installersKey) {
		return fmt.Errorf("the board has %+v", system)
	}
	return nil
}

// A remoteBoard is a new board, whose radio another process uses through net/rpc. That package
// requires the arguments that some methods do not use.
type remoteBoard struct {
	device  *device.Device
	machine *boardtest.Machine
	label   string

	commands, answers chan []byte
	stopReading       func() // nil unless the board is the reader now
}

func (b *remoteBoard) Settings(_ bool, settings *string) error {
	keys, err := json.Marshal([]string{installersKey})
	*settings = fmt.Sprintf(`{"label": %q, "country": "DE", "network": %q, "password": %q, "host_name": "sensor", "ssh_key": %s}`,
		b.label, boardtest.Network, boardtest.Password, keys)
	return err
}

// Answer makes the board the card.
func (b *remoteBoard) Answer(command []byte, answer *[]byte) error {
	*answer = b.device.AnswerAPDU(command)
	return nil
}

// NextCommand makes the board the reader. It takes the answer to the last command.
func (b *remoteBoard) NextCommand(answer []byte, command *[]byte) error {
	if b.stopReading == nil {
		b.startReading()
	} else {
		b.answers <- answer
	}
	*command = <-b.commands
	return nil
}

func (b *remoteBoard) startReading() {
	commands, answers, lifted := make(chan []byte, 1), make(chan []byte), make(chan struct{})
	b.commands, b.answers = commands, answers
	ended := testrig.Background(func() error {
		return b.device.RunReader(context.Background(), func(command []byte) ([]byte, error) {
			commands <- command
			select {
			case answer := <-answers:
				return answer, nil
			case <-lifted:
				return nil, errors.New("lifted")
			}
		})
	})
	b.stopReading = func() {
		close(lifted)
		_ = ended() // That is the lift.
	}
}

func (b *remoteBoard) Lift(bool, *bool) error {
	if b.stopReading != nil {
		b.stopReading()
		b.stopReading = nil
	}
	b.device.ReaderLost()
	return nil
}

func (b *remoteBoard) Check(bool, *bool) error { return checkSetUp(b.machine) }

// serveRemoteBoard gives one connection a board of its own.
func (w *world) serveRemoteBoard(conn net.Conn) error {
	defer conn.Close()
	d, err := device.Open(device.Config{StateDir: inproc.DirInMemory(w), Name: "board"})
	if err != nil {
		return err
	}
	defer d.Close()
	id, err := d.Client().ID(w.ctx)
	if err != nil {
		return err
	}
	b := &remoteBoard{device: d, machine: boardtest.NewMachine(w, inproc.DirInMemory(w))}
	b.label = b.machine.Prepare(id).Text()
	defer b.machine.Serve(d.Client())()
	server := rpc.NewServer()
	if err := server.RegisterName("Board", b); err != nil {
		return err
	}
	server.ServeConn(conn)
	_, err = d.Client().Reset(w.ctx) // The phone has left, so Close has nothing to wait for.
	return err
}

// outsideModule copies a folder to a new module that requires this one, and returns its path.
func (w *world) outsideModule(folder string) string {
	root, err := filepath.Abs("..")
	w.must(err)
	w.must(os.CopyFS(w.path("module"), os.DirFS(folder)))
	own := strings.TrimSuffix(module, "/")
	requirements, err := os.ReadFile("../go.mod")
	w.must(err)
	sums, err := os.ReadFile("../go.sum")
	w.must(err)
	renamed := strings.Replace(string(requirements), own, "example.com/app", 1)
	w.writeFile("module/go.mod", fmt.Sprintf("%s\nrequire %s v0.0.0\nreplace %[2]s => %q\n", renamed, own, root), 0o600)
	w.writeFile("module/go.sum", string(sums), 0o600)
	return w.path("module")
}

func TestAnAppOutsideTheCheckoutSetsBoardsUp(t *testing.T) {
	w := newWorld(t)
	testrig.Slow(t)
	l, err := net.Listen("unix", w.path("boards"))
	w.must(err)
	var boards sync.WaitGroup
	defer boards.Wait()
	defer l.Close()
	boards.Go(func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			boards.Go(func() {
				if err := w.serveRemoteBoard(conn); err != nil {
					t.Error(err)
				}
			})
		}
	})
	cmd := exec.CommandContext(w.ctx, "go", "test", "-v", "-vet=off", "-count=1", "-timeout=4m", ".")
	cmd.Dir = w.outsideModule("testdata/app")
	cmd.Env = append(os.Environ(), "BOARDS="+w.path("boards"), "CGO_ENABLED=0", "GOTMPDIR="+w.dir)
	out, err := cmd.CombinedOutput()
	t.Logf("%s", out)
	if err != nil || !strings.Contains(string(out), "--- PASS: TestSetUpWithALiftAtEveryAPDU") {
		t.Errorf("the app's test ended with %v", err)
	}
}
