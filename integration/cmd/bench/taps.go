package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/emu"
	"github.com/nfcsecd/nfcsecd/socket"
)

// requestSize is that of a request, and of its reply.
const requestSize = 64

// noWaiting makes every tap begin a new session.
var noWaiting = []string{"--resume", "0"}

// pairUp has two daemons trust each other, and waits until they have their pair key.
func pairUp(ctx context.Context, a, b *testrig.Device) error {
	_, errA := a.Client().Trust(ctx, b.ID, socket.Terms{})
	_, errB := b.Client().Trust(ctx, a.ID, socket.Terms{})
	if err := errors.Join(errA, errB); err != nil {
		return err
	}
	client, server, err := testrig.Open(ctx, a.Client(), b.Client(), "first")
	if err != nil {
		return err
	}
	if !client.Peer().PostQuantum {
		err = errors.New("the channel is not post-quantum")
	}
	return errors.Join(err, testrig.Both(client, server, 1, 1))
}

func adapterLinked(s report.Status) bool {
	return len(s.Adapters) > 0 && s.Adapters[0].State == string(link.Linked)
}

// partAndWait waits for the adapters too, since they show a lost link a moment after the peers do.
func partAndWait(ctx context.Context, air *emu.Air, devices ...*testrig.Device) error {
	air.Part(true)
	for _, d := range devices {
		if _, err := d.Await(ctx, func(s report.Status) bool { return testrig.Unlinked(s) && !adapterLinked(s) }); err != nil {
			return err
		}
	}
	return nil
}

// A tapProfile times the parts of a tap in which the client asks the server.
type tapProfile struct {
	name           string
	air            *emu.Air
	client, server *testrig.Device
	before, after  func() // each tap; they may be nil
}

func (p tapProfile) run(ctx context.Context) error {
	l, err := p.server.Client().Listen(ctx, "ask")
	if err != nil {
		return err
	}
	defer l.Close()
	var toLink, toRequest, toReply samples
	for range 4 * *rounds {
		times, err := p.tap(ctx, l)
		if err != nil {
			return err
		}
		between := func(i int) float64 { return float64(times[i+1].Sub(times[i])) / float64(time.Millisecond) }
		toLink, toRequest, toReply = append(toLink, between(0)), append(toRequest, between(1)), append(toReply, between(2))
	}
	fmt.Printf("%s, from the %s, in ms: touch to link-up %v, then to the request's first byte %v, then to the reply %v\n", p.name, p.client.Name, toLink, toRequest, toReply)
	return nil
}

// tap returns the times of the touch, the link, the request and the reply.
func (p tapProfile) tap(ctx context.Context, l *socket.Listener) (times [4]time.Time, _ error) {
	request, reply := testrig.Pattern(1, requestSize), testrig.Pattern(2, requestSize)
	time.Sleep(300 * time.Millisecond) // The last channel closes, and leaves a session with no streams.
	if err := partAndWait(ctx, p.air, p.client, p.server); err != nil {
		return times, err
	}
	linked := testrig.Background(func() error {
		_, err := p.client.Await(ctx, adapterLinked)
		times[1] = time.Now()
		return err
	})
	served := testrig.Background(func() error {
		conn, err := l.AcceptConn()
		if err != nil {
			return err
		}
		err, times[2] = testrig.Expect(conn, request), time.Now()
		_, writeErr := conn.Write(reply)
		return errors.Join(err, writeErr, conn.Close())
	})
	asked := testrig.Background(func() error {
		conn, err := p.client.Client().ConnectWith(ctx, "ask", socket.Early{Data: request, Last: true})
		if err != nil {
			return err
		}
		err, times[3] = testrig.Expect(io.LimitReader(conn, requestSize), reply), time.Now()
		if p.after != nil {
			p.after()
		}
		return errors.Join(err, conn.Close())
	})
	time.Sleep(500*time.Millisecond + rand.N(500*time.Millisecond)) // The touch falls anywhere between two polls.
	if p.before != nil {
		p.before()
	}
	times[0] = time.Now()
	p.air.Part(false)
	err := errors.Join(linked(), served(), asked())
	if err == nil && times[1].Before(times[0]) {
		err = errors.New("the daemon showed a link before the touch")
	}
	return times, err
}
