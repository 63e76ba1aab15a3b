package files

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
)

// A counter is a receiver that stays, and its program, which ends when it is told to.
type counter struct {
	*pair
	state   string
	ran     chan string // the content of the file, as the program starts
	verdict chan error
}

func atCounter(t *testing.T, test func(*counter)) {
	synctest.Test(t, func(t *testing.T) {
		c := &counter{pair: newPair(t), state: t.TempDir(), ran: make(chan string, 10), verdict: make(chan error)}
		c.restart()
		test(c)
	})
}

func (c *counter) restart() {
	c.receiver = Receiver{Dir: c.receiver.Dir, Force: true, Progress: noProgress, Notice: func(string) {}, Patience: time.Minute}
	c.must(c.receiver.Remember(c.state, "files"))
}

// A customer is one run of nfcsec send.
type customer struct {
	conn    net.Conn
	notices chan string
	result  func() error
	output  func() string
}

// bufferedPipe is net.Pipe with room for what nobody reads yet. At most limit bytes pass from the client.
func bufferedPipe(limit int64) (client, server net.Conn) {
	client, near := net.Pipe()
	far, server := net.Pipe()
	pass := func(to, from net.Conn, limit int64) {
		queue := make(chan []byte, 1000)
		go func() {
			for b := range queue {
				_, _ = to.Write(b) // The reader has gone.
			}
			to.Close()
		}()
		defer close(queue)
		for {
			b := make([]byte, pieceSize)
			n, err := from.Read(b)
			if err != nil {
				return
			}
			if limit -= int64(n); limit >= 0 {
				queue <- b[:n]
			}
		}
	}
	go pass(far, near, limit)
	go pass(near, far, maxSize)
	return client, server
}

func (c *counter) start(peer, name, content string, limit int64) *customer {
	c.write(peer+"/"+name, []byte(content))
	batch, err := Scan([]string{peer + "/" + name}, "", nil)
	c.must(err)
	ticket := batch.TakeTicket(c.state+"/"+peer, "files")
	ticket.ShownTo("receiver")
	client, server := bufferedPipe(limit)
	go func() {
		defer server.Close()
		_ = c.receiver.Receive(c.Context(), server, Origin{Peer: peer, Stored: func(string) {}, Apply: func(paths []string, output io.Writer) error {
			stored, _ := os.ReadFile(paths[0])
			c.ran <- string(stored)
			fmt.Fprintf(output, "applied %s", stored)
			return <-c.verdict
		}})
	}()
	notices := make(chan string, 10)
	s := &Sender{Batch: batch, Progress: noProgress, Sent: func(string) {}, Notice: func(s string) { notices <- s }}
	defer synctest.Wait()
	return &customer{client, notices, testrig.Background(func() error {
		defer client.Close()
		defer ticket.Close()
		_, _ = client.Write(batch.Opening()) // Send finds a failure too.
		err := s.Send(client)
		if outlook, _ := s.Outlook(err); err != nil {
			return fmt.Errorf("%w; %s", err, outlook)
		}
		return nil
	}), s.Output}
}

func (c *counter) wantError(got error, text string) { c.Helper(); c.want(fmt.Sprint(got), text) }

func (c *counter) want(got, text string) {
	c.Helper()
	if !strings.Contains(got, text) {
		c.Errorf("got %.80q, want %q", got, text)
	}
}

func (c *counter) runs(content string, verdict error) {
	c.Helper()
	c.want(<-c.ran, content)
	c.verdict <- verdict
}

func TestASenderThatLeftHoldsUpNobody(t *testing.T) {
	atCounter(t, func(c *counter) {
		long := string(testrig.Pattern(1, 50_000))
		left, silent := c.start("a", "firmware", long, 10_000), c.start("b", "other", long, 10_000)
		began := time.Now()
		for _, name := range []string{"free", "FIRMWARE"} {
			next := c.start("c", name, "short", maxSize)
			c.runs("short", nil)
			c.must(next.result())
		}
		c.wantError(left.result(), "another needed its place")
		if took := time.Since(began); took > 2*makeWayAfter {
			c.Errorf("that took %v", took)
		}
		c.wantError(silent.result(), "away or silent for 1m0s")
	})
}

func TestProgramsRunOneAtATimeOnTheirOwnFiles(t *testing.T) {
	atCounter(t, func(c *counter) {
		first := c.start("a", "f", "first", maxSize)
		second, third := c.start("b", "g", "second", maxSize), c.start("c", "f", "third", maxSize)
		time.Sleep(time.Hour)
		c.want(<-second.notices, "waiting while the peer's program runs")
		c.want(<-third.notices, "busy with another send")
		if stored, _ := os.ReadFile(c.at("f")); len(c.ran) != 1 || string(stored) != "first" {
			c.Errorf("%d programs have started, and the first one's file holds %q", len(c.ran), stored)
		}
		for _, content := range []string{"first", "second", "third"} {
			c.runs(content, nil)
		}
		c.must(errors.Join(first.result(), second.result(), third.result()))
	})
}

func TestARetryFetchesTheVerdict(t *testing.T) {
	for _, content := range []string{"small", strings.Repeat("large", smallFile)} {
		atCounter(t, func(c *counter) {
			part := func(s *customer) {
				s.conn.Close()
				c.wantError(s.result(), "the peer's program had started; run the same command again")
			}
			part(c.start("a", "f", content, maxSize))
			retry := c.start("a", "f", content, maxSize)
			c.want(<-retry.notices, "busy")
			retry.conn.Close()
			c.wantError(retry.result(), "closed")
			c.runs(content, errors.New("the flash is locked"))
			synctest.Wait()
			c.restart()
			c.wantError(c.start("a", "f", content, maxSize).result(), "the flash is locked")

			for range 2 { // These are meant as new sends.
				anew := c.start("a", "f", content, maxSize)
				c.runs(content, nil)
				c.must(anew.result())
			}

			part(c.start("a", "f", content, maxSize))
			after := Receiver{Dir: c.receiver.Dir} // as if the program had restarted the machine
			c.must(after.Remember(c.state, "files"))
			c.want(after.memory.Peers[0].Sends[3].Error, "stopped before it had a verdict")
			c.runs(content, nil)
			c.must(c.start("a", "f", content, maxSize).result())
			if left := c.tree(c.state + "/a/sends"); len(c.ran) > 0 || len(left) > 0 {
				c.Errorf("%d more runs, and the tickets %q", len(c.ran), left)
			}
		})
	}
}

// loseVerdict makes a send of a's whose program succeeds after the devices have parted.
func (c *counter) loseVerdict(content string) {
	c.Helper()
	s := c.start("a", "f", content, maxSize)
	s.conn.Close()
	c.wantError(s.result(), "the peer's program had started")
	c.runs(content, nil)
	synctest.Wait()
}

func (c *counter) sendsAndRuns(peer, name, content string) {
	c.Helper()
	s := c.start(peer, name, content, maxSize)
	c.runs(content, nil)
	c.must(s.result())
}

func TestARetryLeavesItsFilesAndRunsNoProgram(t *testing.T) {
	for what, meanwhile := range map[string]func(*counter){
		"another sender": func(c *counter) { c.sendsAndRuns("b", "f", "other") },
		"another file":   func(c *counter) { c.sendsAndRuns("a", "g", "other") },
		"changed":        func(c *counter) { c.write(c.at("f"), []byte("other")) },
		"removed":        func(c *counter) { c.must(os.Remove(c.at("f"))) },
		"older ticket": func(c *counter) {
			tickets, _ := filepath.Glob(c.state + "/a/sends/*")
			c.write(tickets[0], []byte("receiver"))
			c.sendsAndRuns("a", "f", "other")
		},
	} {
		for _, content := range []string{"small", strings.Repeat("large", smallFile)} {
			atCounter(t, func(c *counter) {
				c.loseVerdict(content)
				meanwhile(c)
				c.must(c.start("a", "f", content, maxSize).result())
				if stored, _ := os.ReadFile(c.at("f")); string(stored) != content || len(c.ran) > 0 {
					c.Errorf("%s: the file holds %.20q, after %d more runs", what, stored, len(c.ran))
				}
			})
		}
	}
}

func TestARollbackIsANewSend(t *testing.T) {
	atCounter(t, func(c *counter) {
		c.loseVerdict("first")
		c.sendsAndRuns("a", "f", "second")
		c.sendsAndRuns("a", "f", "first")
	})
}

func TestARetryReplacesNothingWithoutForce(t *testing.T) {
	atCounter(t, func(c *counter) {
		c.receiver.Force = false
		c.loseVerdict("first")
		c.write(c.at("f"), []byte("edited"))
		c.wantError(c.start("a", "f", "first", maxSize).result(), "exists")

		c.must(os.Remove(c.at("f")))
		c.must(c.start("a", "f", "first", maxSize).result())
		c.sendsAndRuns("a", "f", "second") // What the retry left is not in its way.
	})
}

func TestTheProgramsOutputReachesTheSender(t *testing.T) {
	long := strings.Repeat("<ü>", 2000) // JSON spends six bytes on each bracket.
	for content, want := range map[string]string{
		"small":                      "applied small",
		long:                         long[len(long)-4096:],
		"\x1b[1ma\x1b[2J\r\n\tb\xff": "applied a\ufffd[2J\n\tb\ufffd",
	} {
		for _, verdict := range []error{nil, errors.New("locked")} {
			atCounter(t, func(c *counter) {
				check := func(what string, s *customer) {
					if err := s.result(); (err == nil) != (verdict == nil) || s.output() != want {
						c.Errorf("%s ended with %v, and got %.80q", what, err, s.output())
					}
				}
				first := c.start("a", "f", content, maxSize)
				c.runs(content, verdict)
				check("a send", first)

				lost := c.start("a", "f", content, maxSize)
				lost.conn.Close()
				c.wantError(lost.result(), "had started")
				c.runs(content, verdict)
				synctest.Wait()
				c.restart()
				check("a retry", c.start("a", "f", content, maxSize))
			})
		}
	}
}
