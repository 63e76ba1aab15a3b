package stack_test

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/api/report"
	"github.com/nfcsecd/nfcsecd/internal/daemon/broker"
	"github.com/nfcsecd/nfcsecd/internal/node"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/inproc"
)

const falseSuccess = "reported success for bytes that were not delivered"

// A script is what the programs on a and b do, and what must hold afterwards.
type script struct {
	a, b           func(*side) error
	check          func(*world) (faults []string)
	needsIdentity  bool
	startsUnpaired bool
	inFleet        bool // the two have certificates in place of a pairing, and have never met
	neverSucceeds  bool
	pairKeys       pairKeys
	earlier        earlierSession
}

// An outcome is what a side's program did and saw.
type outcome struct {
	err     error
	service string // if not the one on the peer's list

	socket           *inproc.End
	written          []byte
	closedWrite      bool
	sawEOF           bool
	finished         bool // its daemon reported the channel as finished
	receivedAtUnpair int

	secret        []byte
	secretTooLate bool
	code          string
	pairingEnded  time.Time // when its own part of a pairing was over; zero until then
	postQuantum   bool      // its channel was
	wasPaired     bool      // before an event unpaired it
}

var (
	request = testrig.Pattern(1, 300) // two packets
	reply   = testrig.Pattern(2, 20)
)

var scripts = map[string]script{
	"request and reply": {
		a:     connect(write(request), closeWrite, readAll),
		b:     accept(readAll, write(reply), closeWrite),
		check: checkStreams,
	},
	"long request": {
		a:     connect(write(testrig.Pattern(3, 1300)), closeWrite, readAll),
		b:     accept(readAll, closeWrite),
		check: checkStreams, needsIdentity: true,
	},
	"early request from the initiator": {
		a:     connectEarly(request, readAll),
		b:     accept(readAll, write(reply), closeWrite),
		check: checkStreams,
	},
	"early request from the target": {
		a:     accept(readAll, write(reply), closeWrite),
		b:     connectEarly(request, readAll),
		check: checkStreams,
	},
	"early request beside an empty session": {
		a:     connectEarly(request, readAll),
		b:     accept(readAll, write(reply), closeWrite),
		check: checkStreams, needsIdentity: true, earlier: emptyOnBoth,
	},
	"early request beside a session that the target needs": {
		a:     connectEarly(request, readAll),
		b:     accept(readAll, write(reply), closeWrite),
		check: checkStreams, needsIdentity: true, earlier: busyOnB,
	},
	"empty request from the initiator": {
		a:     connectEarly(nil, readAll),
		b:     accept(readAll, write(reply), closeWrite),
		check: checkStreams,
	},
	"empty request from the target": {
		a:     accept(readAll, write(reply), closeWrite),
		b:     connectEarly(nil, readAll),
		check: checkStreams,
	},
	"half-close": {
		a:     connect(readAll, write(request), closeWrite),
		b:     accept(closeWrite, readAll),
		check: checkStreams,
	},
	"unpair": {
		a:     connect(write(request), pause, unpair, write(reply), closeWrite, readAll),
		b:     accept(readAll, closeWrite),
		check: checkStreams, needsIdentity: true, neverSucceeds: true,
	},
	"first exchange":            withPairKeys(neverMet),
	"renewal":                   withPairKeys(tooOld),
	"key lost on the initiator": withPairKeys(lostOnA),
	"key lost on the target":    withPairKeys(lostOnB),
	"request after pairing": {
		a:     afterPairing(connectEarly(request, readAll)),
		b:     afterPairing(accept(readAll, write(reply), closeWrite)),
		check: checkStreams, needsIdentity: true, startsUnpaired: true, pairKeys: neverMet,
	},
	"certificate, from the initiator": {
		a:     connectEarly(request, readAll),
		b:     accept(readAll, write(reply), closeWrite),
		check: checkStreams, needsIdentity: true, inFleet: true,
	},
	"certificate, from the target": {
		a:     accept(readAll, write(reply), closeWrite),
		b:     connectEarly(request, readAll),
		check: checkStreams, needsIdentity: true, inFleet: true,
	},
	"revocation": {
		a:     connect(write(request), pause, unpair, write(reply), closeWrite, readAll),
		b:     accept(readAll, closeWrite),
		check: checkStreams, needsIdentity: true, inFleet: true, neverSucceeds: true,
	},
	"revocation passed on": {a: passRevocationOn, b: awaitNews, check: checkRevocation, needsIdentity: true, inFleet: true},
	"renewal carried":      {a: carryRenewal, b: awaitNews, check: checkRenewal, needsIdentity: true, inFleet: true},
	"outside a certificate's list": {
		a:     outsideList(connectEarly(request, readAll)),
		b:     outsideList(accept(readAll, closeWrite)),
		check: checkNothingArrived, needsIdentity: true, inFleet: true, neverSucceeds: true,
	},
	"outside a pairing's list": {
		a:     outsideList(accept(readAll, closeWrite)),
		b:     outsideList(connectEarly(request, readAll)),
		check: checkNothingArrived, needsIdentity: true, neverSucceeds: true,
	},
	"secret":  {a: agreeSecret, b: agreeSecret, check: checkSecrets},
	"pairing": {a: pair, b: pair, check: checkPairing, needsIdentity: true, startsUnpaired: true, pairKeys: neverMet},
}

// request names the other side by its label, where the suite has identities.
func (s *side) request() broker.Request {
	r := broker.Request{Name: cmp.Or(s.service, "private"), Timeout: s.world.patience}
	switch {
	case s.other == nil || s.world.trial.suite != "noise":
	case s.world.trial.script.startsUnpaired:
		r.Peer, r.Paired = s.other.ID, !s.pairingEnded.IsZero()
	default:
		r.Peer = "friend"
	}
	return r
}

func (s *side) locked(change func()) {
	s.world.mu.Lock()
	defer s.world.mu.Unlock()
	change()
}

type action func(*side) error

func connect(actions ...action) action { return onChannel((*broker.Broker).Connect, actions) }
func accept(actions ...action) action  { return onChannel((*broker.Broker).Accept, actions) }

// connectEarly writes all of its data, and finishes writing, before it has a channel.
func connectEarly(data []byte, actions ...action) action {
	return func(s *side) error {
		s.written, s.closedWrite = data, true
		return onChannel(func(b *broker.Broker, ctx context.Context, r broker.Request) (*broker.Channel, error) {
			r.Early = new(node.Early)
			r.Early.Add(data, true)
			return b.Connect(ctx, r)
		}, append([]action{closeWrite}, actions...))(s)
	}
}

// onChannel returns nil where nfcsec connect would exit 0.
func onChannel(open func(*broker.Broker, context.Context, broker.Request) (*broker.Channel, error), actions []action) action {
	return func(s *side) error {
		ch, err := open(s.Broker, s.program, s.request())
		if err != nil {
			return err
		}
		socket := s.Serve(ch)
		s.locked(func() { s.socket, s.postQuantum = socket, ch.Peer.PostQuantum })
		defer socket.Close()
		defer context.AfterFunc(s.program, func() { socket.Close() })()
		for _, act := range actions {
			if err := act(s); err != nil {
				return err
			}
		}
		return errors.Join(socket.AwaitFinish(), socket.Finish())
	}
}

func write(data []byte) action {
	return func(s *side) error {
		n, err := s.socket.Write(data)
		s.written = append(s.written, data[:n]...)
		return err
	}
}

func closeWrite(s *side) error {
	s.closedWrite = true
	return s.socket.CloseWrite()
}

func readAll(s *side) error {
	_, err := io.ReadAll(s.socket)
	s.sawEOF = err == nil
	return err
}

func pause(s *side) error {
	select {
	case <-time.After(15 * time.Millisecond):
	case <-s.program.Done():
	}
	return s.program.Err()
}

func unpair(s *side) error { s.unpair(); return nil }

func agreeSecret(s *side) (err error) {
	s.secret, _, err = s.Broker.Secret(s.program, s.request())
	s.locked(func() { s.secretTooLate = s.unpaired && s.secret != nil })
	return err
}

func pair(s *side) error {
	_, err := s.Broker.Pair(s.program, s.request(), func(_ context.Context, _ node.Partner, code string) (bool, error) {
		s.code = code
		return true, nil
	})
	return err
}

func (s *side) noteFinished() {
	status, _ := s.Broker.Status()
	s.finished = s.finished || slices.ContainsFunc(status.Ended, func(c report.Channel) bool { return c.State == report.Finished })
}

func (s *side) received() []byte {
	if s.socket == nil {
		return nil
	}
	return s.socket.Received()
}

// checkEach applies the checks that a function returns to a and to b. Each is true if
// it has found the fault that it is keyed by.
func checkEach(w *world, checks func(s, other *side) map[string]bool) (faults []string) {
	for _, s := range []*side{w.a, w.b} {
		all := checks(s, s.other)
		// An anonymous stranger may take the place of the peer, and then refuse.
		mustSucceed := w.harmless && !w.trial.script.neverSucceeds && (w.stranger == nil || w.trial.suite == "noise")
		all["failed, although only links were lost"] = mustSucceed && s.err != nil
		for finding, found := range all {
			if found {
				faults = append(faults, fmt.Sprintf("%s %s; its result was %v", s.name, finding, s.err))
			}
		}
	}
	return faults
}

func checkStreams(w *world) []string {
	return checkEach(w, func(s, other *side) map[string]bool {
		s.noteFinished()
		arrived := other.sawEOF || len(other.received()) > 0
		return map[string]bool{
			"could send again a request that had arrived": arrived && s.socket == nil && !fault.MayHaveArrived(s.err),
			"got bytes that were not sent in that order":  !bytes.HasPrefix(other.written, s.received()),
			"read end of file too early":                  s.sawEOF && (!other.closedWrite || len(s.received()) < len(other.written)),
			falseSuccess:                                  (s.err == nil || s.finished) && !bytes.Equal(other.received(), s.written),
			"got bytes after it had unpaired the peer":    s.unpaired && len(s.received()) > s.receivedAtUnpair,
		}
	})
}

func checkSecrets(w *world) []string {
	return checkEach(w, func(s, other *side) map[string]bool {
		return map[string]bool{
			"has another secret than the peer":            s.secret != nil && other.secret != nil && !bytes.Equal(s.secret, other.secret),
			"got a secret after it had unpaired the peer": s.secretTooLate,
			"reported success without a secret":           s.err == nil && len(s.secret) < 16,
		}
	})
}

func checkPairing(w *world) []string {
	return checkEach(w, func(s, other *side) map[string]bool {
		stored := s.Paired.List()
		return map[string]bool{
			"stored a stranger":                                len(stored) > 0 && stored[0].ID != other.ID,
			"stored a peer that did not confirm its code":      len(stored) > 0 && (s.code == "" || s.code != other.code),
			"stored a peer and reported failure":               len(stored) > 0 && s.err != nil && fault.From(s.err).Code != fault.Unconfirmed,
			"reported success, but the peer had not stored it": s.err == nil && !other.everStored(),
		}
	})
}

func (s *side) everStored() bool { return s.wasPaired || len(s.Paired.List()) > 0 }
