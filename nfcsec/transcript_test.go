package nfcsec_test

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"os"
	"testing"

	"github.com/nfcsecd/nfcsecd/nfcsec"
	"github.com/nfcsecd/nfcsecd/nfcsec/sec01"
)

type hexBytes []byte

func (h *hexBytes) UnmarshalText(text []byte) (err error) {
	*h, err = hex.DecodeString(string(text))
	return err
}

type transcriptSide struct{ Static, Eph, D, Nonce hexBytes }

// A transcript is a whole exchange made by a separate implementation.
type transcript struct {
	Suite, Service    string
	Sender, Recipient transcriptSide
	ActReq            hexBytes `json:"ACT_REQ"`
	ActRes            hexBytes `json:"ACT_RES"`
	VfyReq            hexBytes `json:"VFY_REQ"`
	VfyRes            hexBytes `json:"VFY_RES"`
	Binding, Secret   hexBytes
	Enc               []struct {
		From      string
		Data, PDU hexBytes
	}
}

func (s transcriptSide) config(t *testing.T) nfcsec.Config {
	if s.Static == nil {
		return nfcsec.Config{Suites: []nfcsec.Suite{sec01.New()}, Rand: bytes.NewReader(append(s.D, s.Nonce...))}
	}
	return nfcsec.Config{Suites: []nfcsec.Suite{noiseSuite(t, s.Static)}, Rand: bytes.NewReader(s.Eph)}
}

func TestTranscripts(t *testing.T) {
	raw, err := os.ReadFile("testdata/transcripts.json")
	if err != nil {
		t.Fatal(err)
	}
	var all []transcript
	if err := json.Unmarshal(raw, &all); err != nil {
		t.Fatal(err)
	}
	for _, tr := range all {
		t.Run(tr.Suite+"/"+tr.Service, tr.check)
	}
	if len(all) != 4 {
		t.Errorf("ran %d transcripts, want 4", len(all))
	}
}

func (tr transcript) check(t *testing.T) {
	equal := func(what string, got, want []byte) {
		t.Helper()
		if !bytes.Equal(got, want) {
			t.Errorf("%s:\n got %x\nwant %x", what, got, want)
		}
	}
	service := map[string]nfcsec.Service{"SSE": nfcsec.SSE, "SCH": nfcsec.SCH}[tr.Service]
	config := tr.Sender.config(t)
	sender, recipient := newEntity(t, config), newEntity(t, tr.Recipient.config(t))
	pdus := handshake(t, sender, recipient, service, config.Suites[0].PID())
	for i, want := range []hexBytes{tr.ActReq, tr.ActRes, tr.VfyReq, tr.VfyRes} {
		equal(nfcsec.Type(i).String(), pdus[i], want)
	}
	for _, e := range []*nfcsec.Entity{sender, recipient} {
		equal("binding", e.Info(service).Binding, tr.Binding)
		equal("secret", e.RetrieveSecret().Data, tr.Secret)
	}
	for _, enc := range tr.Enc {
		from, to := sender, recipient
		if enc.From == "recipient" {
			from, to = to, from
		}
		equal("ENC", from.SendData(enc.Data).PDU, enc.PDU)
		to.Receive(enc.PDU)
		got := to.RetrieveData()
		if got.Confirm != nfcsec.ReturnData {
			t.Fatalf("RetrieveData: %+v", got)
		}
		equal("data", got.Data, enc.Data)
	}
}
