//go:build linux

package socket_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"sync"
	"time"

	"github.com/nfcsecd/nfcsecd/socket"
	"github.com/nfcsecd/nfcsecd/socket/sockettest"
)

// On a real device, use socket.Client{} in place of p.A or p.B.

func ExampleClient_Meet() {
	p := sockettest.NewPair(nil)
	defer p.Close()
	p.Touch()

	play := func(daemon socket.Client) {
		conn, first, err := daemon.Meet(context.Background(), "game")
		if err != nil {
			log.Fatal(err)
		}
		defer conn.Close()
		if first {
			fmt.Fprint(conn, "e4")
		} else if _, err := io.Copy(os.Stdout, conn); err != nil {
			log.Fatal(err)
		}
	}
	var both sync.WaitGroup
	both.Go(func() { play(p.A) })
	both.Go(func() { play(p.B) })
	both.Wait()
	// Output: e4
}

func ExampleClient_Listen() {
	p := sockettest.NewPair(nil)
	defer p.Close()
	p.Touch()

	l, err := p.B.Listen(context.Background(), "web")
	if err != nil {
		log.Fatal(err)
	}
	defer l.Close()
	go func() {
		_ = http.Serve(l, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "21 degrees") }))
	}()

	client := http.Client{Timeout: 10 * time.Second, Transport: &http.Transport{
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) { return p.A.Connect(ctx, "web") },
	}}
	defer client.CloseIdleConnections()
	response, err := client.Get("http://sensor/")
	if err != nil {
		log.Fatal(err)
	}
	defer response.Body.Close()
	_, _ = io.Copy(os.Stdout, response.Body)
	// Output: 21 degrees
}

func ExampleClient_Connect() {
	p := sockettest.NewPair(nil)
	defer p.Close()
	p.Touch()
	ctx := context.Background()

	p.A.Paired = true
	_, err := p.A.Connect(ctx, "notes")
	fmt.Println(errors.Is(err, socket.ErrNotPaired))

	p.Pair()
	go func() {
		if conn, err := p.B.Accept(ctx, "notes"); err == nil {
			_, _ = io.Copy(io.Discard, conn)
			conn.Close()
		}
	}()
	p.A.Wait = true // for the other program, however late it starts
	conn, err := p.A.Connect(ctx, "notes")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Fprint(conn, "hello")
	fmt.Println(conn.Close())
	status, _ := conn.Status(ctx)
	fmt.Println(status.Delivered, "bytes delivered to", conn.Peer().Label)
	// Output:
	// true
	// <nil>
	// 5 bytes delivered to b
}

func ExampleClient_Secret() {
	p := sockettest.NewPair(nil)
	defer p.Close()
	p.Touch()

	theirs := make(chan []byte)
	go func() {
		secret, _, _ := p.B.Secret(context.Background(), "wg0")
		theirs <- secret
	}()
	secret, _, err := p.A.Secret(context.Background(), "wg0")
	fmt.Println(len(secret), bytes.Equal(secret, <-theirs), err)
	// Output: 32 true <nil>
}

func ExampleClient_Pair() {
	p := sockettest.NewPair(nil)
	defer p.Close()
	p.Touch()

	// A real program shows the digits, and asks whether the other device shows them too.
	ask := func(context.Context, socket.Peer, string) (bool, error) { return true, nil }
	go func() { _, _ = p.B.Pair(context.Background(), socket.Terms{}, ask) }()
	pairing, err := p.A.Pair(context.Background(), socket.Terms{Label: "door", Allow: "none"}, ask)
	fmt.Println(pairing.Label, err)
	// Output: door <nil>
}

func ExampleClient_PairWithCode() {
	p := sockettest.NewPair(nil)
	defer p.Close()
	p.Touch()

	const code = "19RD-VA76-Z8P5-6MA5-AAK2-7S3E" // Each device has its own, on its label.
	go func() { _, _ = p.B.PairWithCode(context.Background(), code, socket.Terms{}, nil) }()
	pairing, err := p.A.PairWithCode(context.Background(), code, socket.Terms{}, func(problem error) { log.Print(problem) })
	fmt.Println(pairing.Label, err)
	// Output: b <nil>
}

func ExampleClient_Trust() {
	p := sockettest.NewPair(nil)
	defer p.Close()
	ctx := context.Background()

	id, _ := p.B.ID(ctx)
	if _, err := p.A.Trust(ctx, id, socket.Terms{Label: "laptop"}); err != nil {
		log.Fatal(err)
	}
	if _, err := p.A.SetAllowed(ctx, "laptop", "ssh,files"); err != nil {
		log.Fatal(err)
	}
	peers, _ := p.A.TrustedPeers(ctx)
	fmt.Println(peers[0].Label, peers[0].Allow)
	// Output: laptop files,ssh
}

func ExampleClient_Taps() {
	p := sockettest.NewPair(nil)
	defer p.Close()
	p.Pair()
	p.Touch()

	for tap, err := range p.A.Taps(context.Background()) {
		if fmt.Println(tap.Peer.Label, tap.Touching, err); !tap.Touching {
			break
		}
		p.Part()
	}
	// Output:
	// b true <nil>
	// b false <nil>
}

func ExampleClient_Status() {
	p := sockettest.NewPair(nil)
	defer p.Close()

	status, err := p.A.Status(context.Background())
	fmt.Println(status.Label, status.Adapters[0].State, len(status.Peers), err)
	// Output: a polling 0 <nil>
}

// Every error of a request has a code.
func ExampleCode() {
	_, err := socket.Client{Path: "/nonexistent"}.ID(context.Background())
	for _, code := range []socket.Code{socket.ErrNoDaemon, socket.ErrDenied, socket.ErrTimeout} {
		if errors.Is(err, code) {
			fmt.Println(code)
		}
	}
	// Output: no-daemon
}
