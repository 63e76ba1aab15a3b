package testrig

import (
	"bytes"
	"net"
	"sync"
	"time"
)

const simNetwork = "unixpacket"

// A Filter decides what arrives in place of a PDU. If ok is false, the devices
// part instead.
type Filter func(pdu []byte, fromInitiator bool) (arrives [][]byte, ok bool)

// A Field stands between two daemons on the sim transport, as the air does. It
// lets a test part them, and lose, add or change PDUs.
type Field struct {
	listener net.Listener
	done     sync.WaitGroup

	mu     sync.Mutex
	target string
	filter Filter
	ends   []net.Conn // of the current link
	links  int

	perByte, delay time.Duration
	free           time.Time // when the air is next unused
}

// NewField listens on path for an initiator, and joins it to the target's path.
func NewField(path, target string) (*Field, error) {
	l, err := net.Listen(simNetwork, path)
	if err != nil {
		return nil, err
	}
	f := &Field{listener: l, target: target}
	f.done.Go(func() {
		for {
			initiator, err := l.Accept()
			if err != nil {
				return
			}
			f.join(initiator)
		}
	})
	return f, nil
}

func (f *Field) join(initiator net.Conn) {
	defer initiator.Close()
	f.mu.Lock()
	target, err := net.Dial(simNetwork, f.target)
	if err == nil {
		f.ends = []net.Conn{initiator, target}
		f.links++
	}
	f.mu.Unlock()
	if err != nil {
		return
	}
	var back sync.WaitGroup
	back.Go(func() { f.relay(target, initiator, false) })
	f.relay(initiator, target, true)
	back.Wait()
}

func (f *Field) relay(from, to net.Conn, fromInitiator bool) {
	defer from.Close()
	defer to.Close()
	onTheWay := make(chan arrival, 1024)
	var delivering sync.WaitGroup
	defer delivering.Wait()
	defer close(onTheWay)
	delivering.Go(func() {
		for a := range onTheWay {
			time.Sleep(time.Until(a.at))
			_, _ = to.Write(a.pdu) // The other relay sees a closed end.
		}
	})
	buf := make([]byte, 1<<16)
	for {
		n, err := from.Read(buf)
		if err != nil {
			return
		}
		arrives, ok := [][]byte{buf[:n]}, true
		f.mu.Lock()
		if f.filter != nil {
			arrives, ok = f.filter(buf[:n], fromInitiator)
		}
		f.free = time.Now().Add(max(0, time.Until(f.free)) + time.Duration(n)*f.perByte)
		at := f.free.Add(f.delay)
		f.mu.Unlock()
		for _, pdu := range arrives {
			onTheWay <- arrival{bytes.Clone(pdu), at}
		}
		if !ok {
			return
		}
	}
}

type arrival struct {
	pdu []byte
	at  time.Time
}

// SetSpeed makes each byte take a time on an air that both directions share, and adds a
// delay to each PDU.
func (f *Field) SetSpeed(perByte, delay time.Duration) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.perByte, f.delay = perByte, delay
}

// SetFilter applies filter, which is never called twice at once, from now on.
func (f *Field) SetFilter(filter Filter) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.filter = filter
}

// MoveTo ends the current link. The next is to the target that listens on path,
// and there is none while path is empty.
func (f *Field) MoveTo(path string) {
	f.mu.Lock()
	f.target = path
	f.mu.Unlock()
	f.Cut()
}

// Cut ends the current link.
func (f *Field) Cut() {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, end := range f.ends {
		end.Close()
	}
}

// Links counts the links so far.
func (f *Field) Links() int {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.links
}

// Close parts the devices for good.
func (f *Field) Close() {
	f.listener.Close()
	f.MoveTo("")
	f.done.Wait()
}
