package kernel

import (
	"context"
	"time"

	"github.com/nfcsecd/nfcsecd/dep"
	"github.com/nfcsecd/nfcsecd/llcp"
	"github.com/nfcsecd/nfcsecd/nfcnl"
)

// A kernel is one netlink client and the sockets that go with it. Tests replace
// it, for the failures that nfcsim never shows.
type kernel interface {
	Devices() ([]nfcnl.Device, error)
	PowerOn(dev uint32) error
	PowerOff(dev uint32) error
	Params(dev uint32) (nfcnl.Params, error)
	SetParams(dev uint32, p nfcnl.Params) error
	StartPoll(dev uint32, initiator, target nfcnl.Protocols) error
	ReplacePoll(dev uint32, initiator, target nfcnl.Protocols) error
	StopPoll(dev uint32) error
	Targets(dev uint32) ([]nfcnl.Target, error)
	DeactivateTarget(dev, target uint32) error
	LinkUp(dev, target uint32) error
	LinkDown(dev uint32) error
	Lookup(dev uint32, names ...string) error
	Close() error

	subscribe() (subscription, error)
	bind(dev uint32, name string) (packetConn, error)
	dialRaw(dev, target uint32) (rawConn, error)
	dialCard(dev, target uint32) (cardConn, error)
}

type subscription interface {
	Next(context.Context) (nfcnl.Event, error)
	Close() error
}

type packetConn interface {
	ReadFrom([]byte) (int, llcp.SAP, error)
	WriteTo([]byte, llcp.SAP) error
	LocalSAP() (llcp.SAP, bool)
	RemoteMIU() (int, error)
	Drain(context.Context) error
	SetReadDeadline(time.Time) error
	SetWriteDeadline(time.Time) error
	Close() error
}

type linux struct{ *nfcnl.Client }

func dialLinux() (kernel, error) {
	c, err := nfcnl.Dial()
	return linux{c}, err
}

func (k linux) subscribe() (subscription, error) { return k.Subscribe() }

func (linux) bind(dev uint32, name string) (packetConn, error) { return llcp.ListenPacket(dev, name) }

func (linux) dialRaw(dev, target uint32) (rawConn, error) { return dep.DialRaw(dev, target) }

func (linux) dialCard(dev, target uint32) (cardConn, error) { return dialCardSocket(dev, target) }
