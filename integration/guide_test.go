package integration

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/crypto/ssh"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
)

// recipe runs the guide's block that holds text, with the test's own ports.
func (w *world) recipe(d *testrig.Device, text string, oldNew ...string) *program {
	return w.recipeOn("docs/guide.md", d, text, oldNew...)
}

func (w *world) recipeOn(page string, d *testrig.Device, text string, oldNew ...string) *program {
	script := strings.NewReplacer(oldNew...).Replace(w.fromDocs(page, text))
	cmd := w.shell(script)
	cmd.Env = append(cmd.Env, "NFCSEC_SOCKET="+d.Socket, "no_proxy=*")
	return w.launch(cmd)
}

func (w *world) listenTCP() net.Listener {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	w.must(err)
	w.Cleanup(func() { l.Close() })
	return l
}

func TestGuide(t *testing.T) { testGuide(overSim(t)) }

func testGuide(w *world) {
	config := testrig.Pattern(1, 5000)
	w.must(os.WriteFile(w.path("wifi.conf"), config, 0o600))
	w.run(w.a, "nfcsec", "trust", w.b.ID, "--label", "sensor").succeeds()
	w.run(w.b, "nfcsec", "trust", w.a.ID).succeeds()
	device := w.recipe(w.b, "nfcsec receive --paired")
	w.await(w.b, testrig.Offers("files"))
	w.recipe(w.a, "sensor wifi.conf").succeeds()
	if got, err := os.ReadFile(w.path(strings.TrimSpace(device.succeeds()))); !bytes.Equal(got, config) {
		w.Errorf("the device has %d bytes, %v", len(got), err)
	}

	web := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "21 degrees") }))
	defer web.Close()
	w.recipe(w.b, "expose web", "localhost:8000", web.Listener.Addr().String(), "nfcsec", "exec nfcsec")
	w.await(w.b, testrig.Offers("web"))
	free := w.listenTCP()
	w.must(free.Close())
	if got := w.recipe(w.a, "curl --retry", "localhost:8080", free.Addr().String()).succeeds(); got != "21 degrees" {
		w.Errorf("curl printed %q", got)
	}

	sshd := w.listenTCP()
	served := testrig.Background(func() error { return testrig.ServeSSH(sshd, &ssh.ServerConfig{NoClientAuth: true}) })
	w.recipe(w.b, "expose ssh", "localhost:22", sshd.Addr().String(), "nfcsec", "exec nfcsec")
	w.await(w.b, testrig.Offers("ssh"))
	if got := w.recipe(w.a, "ProxyCommand", "ssh -o", testrig.SSHAlone).succeeds(); got != "admin ran uptime" {
		w.Errorf("ssh printed %q", got)
	}
	w.must(served())
}

func TestForwardDropsAConnectionThatGetsNoChannel(t *testing.T) {
	testrig.Slow(t)
	t.Parallel()
	w := overSim(t)
	w.field.MoveTo("")
	w.await(w.a, testrig.Unlinked)
	forward := w.run(w.a, "nfcsec", "forward", "web", "unix:"+w.path("local"))
	forward.tells("connections to")
	conn, err := net.Dial("unix", w.path("local"))
	w.must(err)
	defer conn.Close()
	forward.tells("no peer answered within 30s")
}

func TestTunnelsPassOnEndsAndBreaks(t *testing.T) {
	for _, network := range []string{"tcp", "unix"} {
		t.Run(network, func(t *testing.T) {
			w := overSim(t, noResume)
			service, err := net.Listen(network, map[string]string{"tcp": "127.0.0.1:0", "unix": w.path("service")}[network])
			w.must(err)
			defer service.Close()
			w.run(w.b, "nfcsec", "expose", "private", service.Addr().String())
			w.await(w.b, testrig.Offers("private"))
			w.run(w.a, "nfcsec", "connect", "private").fails("not-paired")

			w.run(w.b, "nfcsec", "expose", "public", "--unpaired", network+":"+service.Addr().String())
			w.await(w.b, testrig.Offers("public"))
			said := w.run(w.a, "nfcsec", "forward", "public", map[string]string{"tcp": "0", "unix": "unix:" + w.path("local")}[network]).tells("connections to")
			dial := func() (client, server net.Conn) {
				client, err := net.Dial(network, strings.TrimSuffix(strings.Fields(said)[5], ","))
				w.must(err)
				server, err = service.Accept()
				w.must(err)
				w.Cleanup(func() { _, _ = client.Close(), server.Close() })
				_, err = io.WriteString(client, "?")
				w.must(err)
				return client, server
			}
			client, server := dial()
			w.must(client.(interface{ CloseWrite() error }).CloseWrite())
			w.must(testrig.Expect(server, []byte("?")))
			data := testrig.Pattern(1, 300_000)
			go func(server net.Conn) { _, _ = server.Write(data); server.Close() }(server)
			w.must(testrig.Expect(client, data))

			client, server = dial()
			w.must(testrig.Expect(io.LimitReader(server, 1), []byte("?")))
			w.cut()
			w.is(testrig.Expect(client, nil), syscall.ECONNRESET)
		})
	}
}
