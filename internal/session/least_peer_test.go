package session

import (
	"bytes"
	"crypto/ecdh"
	"crypto/rand"
	"io"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/nfcsecd/nfcsecd/internal/secure"
	"github.com/nfcsecd/nfcsecd/nfcsec"
	"github.com/nfcsecd/nfcsecd/nfcsec/noise"
)

// The initiator follows "The least peer" in docs/protocol.md, with no code of this package.
func TestTheLeastPeer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d, air := newDevice(t), newAir(249, 10_000)
		defer air.Cut()
		own, target := air.Ends()
		go func() {
			_ = secure.Run(t.Context(), target, secure.Config{Suites: []nfcsec.Suite{d.suite}, Open: d.manager.Open, Failed: func(error) {}})
		}()
		key, err := ecdh.X25519().GenerateKey(rand.Reader)
		must(t, err)
		suite, err := noise.New(key)
		must(t, err)
		entity, err := nfcsec.NewEntity(nfcsec.Config{Suites: []nfcsec.Suite{suite}, MaxPDU: 249})
		must(t, err)
		exchange := func(out nfcsec.Output) nfcsec.Output {
			must(t, out.Err)
			must(t, own.WritePDU(out.PDU))
			pdu, err := own.ReadPDU()
			must(t, err)
			return entity.Receive(pdu)
		}
		ask := func(packet ...byte) []byte {
			must(t, exchange(entity.SendData(packet)).Err)
			return entity.RetrieveData().Data
		}

		must(t, exchange(exchange(entity.Invoke(nfcsec.SCH, noise.PID))).Err)
		check := entity.Info(nfcsec.SCH).Binding[:8]
		theirs := ask(slices.Concat([]byte{4}, check, make([]byte, 16), []byte{0})...)
		if !bytes.HasPrefix(theirs[1:], check) {
			t.Fatalf("the greeting is % x", theirs)
		}
		read := make(chan []byte, 1)
		go func() {
			st := <-d.incoming
			_ = st.Accept()
			got, _ := io.ReadAll(st)
			read <- got
		}()
		accept := ask(0, 1, 1, 'a')
		stop := ask(1, 0x83, 1, 2, 'h', 'i', 5, 1, 2)
		if !bytes.Equal(accept, []byte{1, 2, 0}) || !bytes.Equal(stop, []byte{2, 6, 0, 2}) || string(<-read) != "hi" {
			t.Errorf("the answers were % x and % x", accept, stop)
		}
	})
}
