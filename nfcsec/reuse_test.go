package nfcsec_test

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/nfcsecd/nfcsecd/nfcsec"
	"github.com/nfcsecd/nfcsecd/nfcsec/noise"
	"github.com/nfcsecd/nfcsecd/nfcsec/sec01"
)

// sealsTwice lets two eager users send zeros over a hostile link. Each ciphertext
// is then bare key stream, so a block seen twice is a key and counter used twice.
func sealsTwice(t *testing.T, seed uint64, configs [2]nfcsec.Config) (reused bool, sealed int) {
	const block = 16
	pid := configs[0].Suites[0].PID()
	header := map[nfcsec.PID]int{noise.PID: 2, sec01.PID: 7}[pid]
	r := rand.New(rand.NewPCG(seed, 0))
	ends := [2]*nfcsec.Entity{newEntity(t, configs[0]), newEntity(t, configs[1])}
	var towards [2][][]byte
	history := [][]byte{{0x16}, {0x1f}, nil}
	post := func(from int, pdu []byte) {
		if pdu != nil {
			towards[1-from], history = append(towards[1-from], pdu), append(history, pdu)
		}
	}
	deliver := func(to int, pdu []byte) {
		post(to, ends[to].Receive(pdu).PDU)
		ends[to].RetrieveData()
	}
	seen := map[[block]byte]bool{}
	for range 1500 {
		side, dice := r.IntN(2), r.IntN(200)
		recent := history[max(0, len(history)-1-r.IntN(4))]
		switch queue := towards[side]; {
		case dice < 5 && len(towards[0])+len(towards[1]) == 0:
			ends[side].LinkDown()
		case dice < 30 && side == 0 && len(queue) == 0:
			post(side, ends[side].Invoke(nfcsec.SCH, pid).PDU)
		case dice < 100:
			size := r.IntN(5 * block)
			pdu := ends[side].SendData(make([]byte, size)).PDU
			post(side, pdu)
			for i := 0; pdu != nil && i+block <= size; i += block {
				stream := [block]byte(pdu[header+i:])
				reused, seen[stream] = reused || seen[stream], true
			}
		case dice < 104: // a replay or a reflection
			deliver(side, recent)
		case dice == 104:
			deliver(side, history[r.IntN(len(history))])
		case dice == 105 && len(recent) > 0: // a forgery
			forged := slices.Clone(recent)
			forged[r.IntN(len(forged))]++
			deliver(side, forged)
		case len(queue) > 0:
			if towards[side] = queue[1:]; dice > 106 { // else it is dropped
				deliver(side, queue[0])
			}
		}
	}
	return reused, len(seen)
}

func TestNoKeyAndCounterSealTwice(t *testing.T) {
	seeds := byte(20)
	if testing.Short() {
		seeds = 4
	}
	for _, pid := range pids {
		total := 0
		for seed := range seeds {
			reused, sealed := sealsTwice(t, uint64(seed), [2]nfcsec.Config{seededConfig(t, pid, 2*seed), seededConfig(t, pid, 2*seed+1)})
			if total += sealed; reused {
				t.Errorf("%v, seed %d: key stream was used twice", pid, seed)
			}
		}
		if total < 25*int(seeds) {
			t.Errorf("%v: only %d blocks were sealed", pid, total)
		}
	}
}

// unordered is nfc-sec-01 without its demand for lock step.
type (
	unordered          struct{ nfcsec.Suite }
	unorderedHandshake struct{ nfcsec.Handshake }
	unorderedKeys      struct{ nfcsec.Keys }
)

func (s unordered) Start(p nfcsec.Params) (nfcsec.Handshake, error) {
	h, err := s.Suite.Start(p)
	return unorderedHandshake{h}, err
}

func (h unorderedHandshake) Keys() nfcsec.Keys { return unorderedKeys{h.Handshake.Keys()} }

func (k unorderedKeys) Info() nfcsec.Info {
	info := k.Keys.Info()
	info.LockStep = false
	return info
}

func TestReuseIsSeenWithoutLockStep(t *testing.T) {
	configs := [2]nfcsec.Config{seededConfig(t, sec01.PID, 1), seededConfig(t, sec01.PID, 2)}
	for _, c := range configs {
		c.Suites[0] = unordered{c.Suites[0]}
	}
	if reused, _ := sealsTwice(t, 1, configs); !reused {
		t.Error("the check missed it")
	}
}
