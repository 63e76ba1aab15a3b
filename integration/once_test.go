package integration

import (
	"bufio"
	"cmp"
	"crypto/rand"
	"encoding/json"
	"errors"
	"io"
	"net"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
	"github.com/nfcsecd/nfcsecd/socket"
)

func TestEachSignalLeavesOneResult(t *testing.T) {
	w := overSim(t)
	w.field.MoveTo("")
	w.await(w.a, testrig.Unlinked)
	w.writeFile("f", "content", 0o600)
	signals := []syscall.Signal{syscall.SIGTERM, syscall.SIGINT, syscall.SIGHUP}
	for i, c := range []struct {
		command   string
		retrySafe bool
	}{
		{"connect x <f", false},
		{"connect x --max-time 1h <f", false},
		{"connect x </dev/null", true},
		{"send f", false},
		{"send --name n -", true}, // It is still reading its input.
		{"listen x", true},
		{"meet y", true},
		{"secret z", false},
		{"pair", true},
		{"receive", true},
	} {
		relay := w.relaySocket(w.a, func(request string) bool {
			return !strings.HasPrefix(request, "STATUS") && !strings.HasPrefix(request, "PEERS")
		})
		p := w.run(w.a, "sh", "-c", "exec nfcsec --socket "+relay.path+" "+c.command+" --json")
		if strings.HasSuffix(c.command, " -") {
			p.say(strings.Repeat("x", 200_000)) // That is more than a pipe holds.
		} else {
			<-relay.seen
		}
		signal := signals[i%len(signals)]
		w.must(p.cmd.Process.Signal(signal))
		stdout, stderr, _ := p.wait()
		object := cmp.Or(stdout, stderr)
		var r result
		err := json.Unmarshal([]byte(object), &r)
		diedBy := p.cmd.ProcessState.Sys().(syscall.WaitStatus).Signal()
		if err != nil || r.Code != "cancelled" || r.RetrySafe != c.retrySafe || diedBy != signal {
			t.Errorf("%s died by %v, and printed %q", c.command, diedBy, object)
		}
	}
}

// A socketRelay stands between a command and its daemon.
type socketRelay struct {
	path string
	seen chan struct{} // gets a value once a matching request has been passed on
}

func (w *world) relaySocket(d *testrig.Device, matches func(request string) bool) socketRelay {
	r := socketRelay{w.path(rand.Text()[:8]), make(chan struct{}, 100)}
	l, err := net.Listen("unix", r.path)
	w.must(err)
	w.Cleanup(func() { l.Close() })
	pass := func(client net.Conn) {
		defer client.Close()
		daemon, err := net.Dial("unix", d.Socket)
		if err != nil {
			return
		}
		defer daemon.Close()
		in := bufio.NewReader(client)
		request, _ := in.ReadString('\n')
		_, _ = io.WriteString(daemon, request)
		if matches(request) {
			r.seen <- struct{}{}
		}
		go func() { _, _ = io.Copy(daemon, in) }()
		_, _ = io.Copy(client, daemon)
	}
	go func() {
		for {
			client, err := l.Accept()
			if err != nil {
				return
			}
			go pass(client)
		}
	}()
	return r
}

func TestADaemonThatDiesLeavesARequestInDoubt(t *testing.T) {
	for _, early := range []socket.Early{{Data: []byte("open")}, {Last: true}, {}} {
		w := newWorld(t)
		d := w.simTarget("d")
		relay := w.relaySocket(d, func(string) bool { return true })
		connected := testrig.Background(func() error {
			_, err := socket.Client{Path: relay.path}.ConnectWith(w.ctx, "door", early)
			return err
		})
		<-relay.seen
		d.Kill()
		err := connected()
		w.is(err, syscall.ECONNRESET)
		if errors.Is(err, socket.ErrMayHaveArrived) != (early.Last || early.Data != nil) {
			t.Errorf("%+v gave %v", early, err)
		}
	}
}

func TestRetryIsUnsafeOnceSomethingWasServed(t *testing.T) {
	w := overSim(t)
	w.writeFile("f", "content", 0o600)
	w.must(os.Mkdir(w.path("in"), 0o700))
	onTap := w.run(w.b, "sh", "-c", "exec nfcsec on-tap --json --max-time 3s -- true 2>&1")
	keep := w.run(w.b, "nfcsec", "receive", "--json", "--max-time", "3s", "--keep", "--service", "other", "in")
	once := w.run(w.b, "nfcsec", "receive", "--json", "--exec", "false", "in")
	w.await(w.b, func(s report.Status) bool { return len(s.Services) == 2 })
	w.run(w.a, "nfcsec", "send", "--service", "other", "f").succeeds()
	w.run(w.a, "nfcsec", "send", "f").fails("false failed")
	once.failsAs("program-failed", false)
	keep.prints(`"ok":true`)
	keep.failsAs("timeout", false)
	onTap.failsAs("timeout", false)
}

// unmetMember returns a world whose devices are apart and in one fleet, in which b is named gateway.
func unmetMember(t *testing.T, bin map[string]string) *world {
	w := newWorld(t)
	w.bin = bin
	w.linkOverSim(nil, nil)
	w.field.MoveTo("")
	w.await(w.a, testrig.Unlinked)
	w.a.Bin = ""
	w.run(w.a, "nfcsec", "connect", "x", "--peer", "gateway", "--json").failsAs("unknown-peer", true)
	key := testrig.NewOwner(1)
	w.must(w.a.Client().JoinFleet(w.ctx, key.Sign(w.a.ID, "laptop", allow.All, 0).String(), false))
	w.must(w.b.Client().JoinFleet(w.ctx, key.Sign(w.b.ID, "gateway", allow.All, 0).String(), false))
	return w
}

func TestCommandsWaitForAnUnmetMember(t *testing.T) {
	testrig.Needs(t, "a shell")
	test := func(w *world) {
		other := w.run(w.a, "nfcsec", "on-tap", "--peer", "printer", "--", "echo", "wrong")
		onTap := w.run(w.a, "nfcsec", "on-tap", "--peer", "gateway", "--", "sh", "-c", "echo $NFCSEC_PEER")
		listen := w.run(w.b, "nfcsec", "listen", "x").say("hello").endInput()
		connect := w.run(w.a, "nfcsec", "connect", "x", "--peer", "gateway").endInput()
		for _, p := range []*program{other, onTap, connect} {
			p.tells("a valid certificate with this name will do")
		}
		w.await(w.b, testrig.Offers("x"))
		w.field.MoveTo(w.path("b.air"))
		onTap.prints(w.b.ID)
		connect.prints("hello")
		listen.succeeds()
		other.tells("another device is touching")
		w.must(other.cmd.Process.Signal(syscall.SIGTERM))
		if out := other.succeeds(); out != "" {
			w.Errorf("the program for another name printed %q", out)
		}
	}
	t.Run("today", func(t *testing.T) { test(unmetMember(t, nil)) })
	t.Run("release", func(t *testing.T) {
		test(unmetMember(t, map[string]string{"a": requireRelease(t, fleetRelease) + "/bin"}))
	})
}

func TestTodaysClientOnReleasesDaemon(t *testing.T) {
	eachRelease(t, func(t *testing.T, release string) {
		w := withRelease(t, release, "a")(t)
		client := w.a.Client()
		if s := w.await(w.a, testrig.Linked); !s.Peers[0].Admitted {
			t.Errorf("the peer is %+v", s.Peers[0])
		}
		_, err := client.Connect(w.ctx, "nobody")
		w.is(err, socket.ErrUnknownService)
		advice, _ := errors.AsType[fault.Advice](err)
		if !strings.Contains(string(advice), "nfcsec listen") || strings.Contains(err.Error(), "nfcsec listen") {
			t.Errorf("the error is %q, and its advice %q", err, advice)
		}
		_, err = client.Connect(w.ctx, "Bad Name")
		w.is(err, socket.ErrBadRequest)

		own, err := client.Listen(w.ctx, "in")
		w.must(err)
		defer own.Close()
		_, err = client.Listen(w.ctx, "in")
		w.is(err, socket.ErrNameInUse)

		theirs, err := w.b.Client().Listen(w.ctx, "door")
		w.must(err)
		defer theirs.Close()
		for _, request := range []string{"open", ""} {
			conn, err := client.ConnectWith(w.ctx, "door", socket.Early{Data: []byte(request), Last: true})
			w.must(err)
			server, err := theirs.AcceptConn()
			w.must(err)
			got, err := io.ReadAll(server)
			if string(got) != request || err != nil {
				t.Errorf("%q arrived as %q, %v", request, got, err)
			}
			_, _ = conn.Abort(), server.Abort()
		}

		w.a.Bin = ""
		code := w.setupCode()
		if release == firstRelease {
			w.pairByCode(w.a, code).fails("the daemon on this device is older")
			return
		}
		pair := w.pairByCode(w.a, code)
		w.pairByCode(w.b, code).succeeds()
		pair.succeeds()
	})
}

func TestARollbackIsStoredWithAReleaseOnEitherSide(t *testing.T) {
	for role, name := range map[string]string{"sender": "a", "receiver": "b"} {
		t.Run(role, func(t *testing.T) {
			w := withRelease(t, fleetRelease, name)(t, noResume)
			w.writeFile("hook", "#!/bin/sh\necho \"ran $(cat \"$1\")\"; until [ -e go ]; do sleep 0.02; done", 0o700)
			w.must(os.Mkdir(w.path("in"), 0o700))
			receive := w.run(w.b, "nfcsec", "receive", "--keep", "--force", "--exec", "./hook", "in")
			w.await(w.b, testrig.Offers("files"))
			send := func(content string) *program {
				w.writeFile("conf", content, 0o600)
				return w.run(w.a, "nfcsec", "send", "conf")
			}
			loseVerdict := func(content string) {
				_ = os.Remove(w.path("go"))
				p := send(content)
				p.tells("program has started")
				w.cut()
				p.fails("run the same command again")
				w.writeFile("go", "", 0o600)
			}
			loseVerdict("v0")
			if role == "receiver" {
				w.run(w.a, "nfcsec", "send", "--json", "conf").failsAs("failed", false)
			} else {
				retry := send("v0")
				retry.tells("has had this send already")
				retry.succeeds()
			}

			loseVerdict("v1")
			send("v2").succeeds()
			send("v1").succeeds()
			if stored, _ := os.ReadFile(w.path("in/conf")); string(stored) != "v1" {
				t.Errorf("the receiver holds %q", stored)
			}
			receive.tells("ran v0")
			if next := receive.tells("ran v"); next != "ran v1" {
				t.Errorf("after the first run, the hook says %q", next)
			}
		})
	}
}
