package integration

import (
	"bytes"
	"crypto/ecdh"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"strings"
	"syscall"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/nfcsec"
	"github.com/nfcsecd/nfcsecd/nfcsec/noise"
	"github.com/nfcsecd/nfcsecd/socket"
)

// A rudePeer taps b in a's place, and speaks docs/protocol.md by hand.
type rudePeer struct {
	*world
	scriptedPeer
	config nfcsec.Config
}

func (p *rudePeer) greet() {
	var err error
	p.Conn, err = nfcsec.Initiate(p, nfcsec.SCH, p.config)
	p.must(err)
	p.must(p.Send(append(append([]byte{1}, p.Info().Binding[:8]...), make([]byte, 17)...)))
}

// send never acknowledges anything.
func (p *rudePeer) send(frameType byte, stream int, body []byte) error {
	return p.Send(append(binary.AppendUvarint([]byte{0, frameType}, uint64(2*stream+1)), body...))
}

func (p *rudePeer) discardAnswers() {
	go func() {
		for _, err := p.ReadPDU(); err == nil; {
			_, err = p.ReadPDU()
		}
	}()
}

func TestFloodingPeerMeetsALimit(t *testing.T) {
	testrig.Slow(t)
	const ping, open, data = 0, 1, 3
	for refusal, flood := range map[string]func(*rudePeer){
		"it asks for more answers than it takes": func(p *rudePeer) {
			p.greet()
			p.discardAnswers()
			for i := 0; i < 10_000 && p.send(open, i, []byte("secret/x")) == nil; {
				i++
			}
		},
		"beyond the credit": func(p *rudePeer) {
			p.greet()
			p.must(p.send(open, 0, []byte("secret/x")))
			for range 9 {
				p.must(p.send(data, 0, make([]byte, 2000)))
			}
		},
		"handshakes or faulty PDUs in a rush": func(p *rudePeer) {
			p.discardAnswers()
			for actReq := append([]byte{0x10, 0xf1}, bytes.Repeat([]byte{9}, 32)...); p.WritePDU(actReq) == nil && p.WritePDU([]byte{0x16}) == nil; {
				continue
			}
		},
		"stopped answering": func(p *rudePeer) { // It never reads.
			p.greet()
			for p.send(ping, 0, nil) == nil {
				continue
			}
		},
	} {
		t.Run(refusal, func(t *testing.T) {
			w := overSim(t)
			client, server := w.open(w.a, w.b, "bystander")
			w.field.MoveTo("")
			key, _ := ecdh.X25519().GenerateKey(rand.Reader)
			suite, err := noise.New(key)
			w.must(err)
			air, err := net.Dial("unixpacket", w.path("b.air"))
			w.must(err)
			defer air.Close()
			flooded := testrig.Background(func() error {
				flood(&rudePeer{world: w, scriptedPeer: scriptedPeer{air: air}, config: nfcsec.Config{Suites: []nfcsec.Suite{suite}}})
				return nil
			})
			w.must(w.b.AwaitLog(w.ctx, refusal)) // In the status, the rest of the flood may replace it.
			w.must(errors.Join(air.Close(), flooded()))
			w.field.MoveTo(w.path("b.air"))
			w.must(testrig.Both(client, server, 1, 10_000))
		})
	}
}

func TestFloodingClientMeetsALimit(t *testing.T) {
	w := overSim(t)
	client, server := w.open(w.a, w.b, "bystander")
	deaf, err := w.b.Client().Listen(w.ctx, "deaf") // It reads nothing that it is sent.
	w.must(err)
	go func() {
		for conn, err := deaf.AcceptConn(); err == nil; conn, err = deaf.AcceptConn() {
			defer conn.Close()
		}
	}()
	var conns []*socket.Conn
	for err == nil {
		var conn *socket.Conn
		if conn, err = w.a.Client().Connect(w.ctx, "deaf"); err == nil {
			conns = append(conns, conn)
			defer conn.Close()
		}
	}
	if w.refused(err, "limit"); len(conns) != 223 {
		t.Errorf("%d more channels opened", len(conns))
	}
	stuck := testrig.Background(func() error { _, err := conns[0].Write(make([]byte, 100<<20)); return err })

	for range 512 - 224 {
		w.raw(w.a, "")
	}
	for reply := ""; !strings.HasPrefix(reply, "ERR limit "); { // The daemon counts them in any order.
		_, r := w.raw(w.a, "STATUS\n")
		reply, _ = r.ReadString('\n')
	}
	w.must(testrig.Both(client, server, 1, 10_000))
	w.must(deaf.Close())
	w.is(stuck(), syscall.ECONNRESET)
}

// BenchmarkStreams opens that many streams, moves 4 kB each way on all at once,
// and closes them. The cost of one should not grow with their number.
func BenchmarkStreams(b *testing.B) {
	w := newWorld(b)
	w.b = w.simTarget("b")
	w.a = w.start("a", "--role", "initiator", "--transport", "sim:"+w.path("b.air"))
	l, err := w.b.Client().Listen(w.ctx, "bench")
	w.must(err)
	defer l.Close()
	for _, streams := range []int{20, 200} {
		b.Run(fmt.Sprint(streams), func(b *testing.B) {
			for b.Loop() {
				var exchanges []func() error
				for range streams {
					client, err := w.a.Client().Connect(w.ctx, "bench")
					w.must(err)
					server, err := l.AcceptConn()
					w.must(err)
					exchanges = append(exchanges, func() error { return testrig.Both(client, server, 1, 4000) })
				}
				for i := range exchanges {
					exchanges[i] = testrig.Background(exchanges[i])
				}
				for _, result := range exchanges {
					w.must(result())
				}
				for _, d := range []*testrig.Device{w.a, w.b} {
					w.await(d, func(s report.Status) bool { return len(s.Channels) == 0 })
				}
			}
			b.ReportMetric(float64(b.Elapsed().Microseconds())/float64(b.N*streams), "µs/stream")
		})
	}
}
