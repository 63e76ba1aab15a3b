package nfcsec_test

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"testing"
	"time"

	"github.com/nfcsecd/nfcsecd/nfcsec"
)

// BenchmarkHandshake counts the work of both sides.
func BenchmarkHandshake(b *testing.B) {
	for _, pid := range pids {
		b.Run(pid.String(), func(b *testing.B) {
			sender, recipient := newEntity(b, seededConfig(b, pid, 1)), newEntity(b, seededConfig(b, pid, 2))
			for b.Loop() {
				handshake(b, sender, recipient, nfcsec.SCH, pid)
				sender.LinkDown()
				recipient.LinkDown()
			}
		})
	}
	b.Run("tls-1.3", func(b *testing.B) {
		config := mutualTLS(b)
		for b.Loop() {
			left, right := net.Pipe()
			served := make(chan error)
			go func() { served <- tls.Server(right, config).Handshake() }()
			if err := errors.Join(tls.Client(left, config).Handshake(), <-served); err != nil {
				b.Fatal(err)
			}
		}
	})
}

// mutualTLS is as near to noise as TLS gets: X25519, and one Ed25519 key a side.
func mutualTLS(b *testing.B) *tls.Config {
	public, private, _ := ed25519.GenerateKey(nil)
	template := &x509.Certificate{DNSNames: []string{"peer"}, NotAfter: time.Now().Add(time.Hour)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	if err != nil {
		b.Fatal(err)
	}
	leaf, _ := x509.ParseCertificate(der)
	pool := x509.NewCertPool()
	pool.AddCert(leaf)
	return &tls.Config{
		Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: private}},
		RootCAs:      pool, ClientCAs: pool, ClientAuth: tls.RequireAndVerifyClientCert, ServerName: "peer",
		MinVersion: tls.VersionTLS13, CurvePreferences: []tls.CurveID{tls.X25519}, SessionTicketsDisabled: true,
	}
}

// BenchmarkSealAndOpen passes one frame's worth of data.
func BenchmarkSealAndOpen(b *testing.B) {
	for _, pid := range pids {
		b.Run(pid.String(), func(b *testing.B) {
			from, to, data := newEntity(b, seededConfig(b, pid, 1)), newEntity(b, seededConfig(b, pid, 2)), make([]byte, 230)
			handshake(b, from, to, nfcsec.SCH, pid)
			b.SetBytes(int64(len(data)))
			b.ReportAllocs()
			for b.Loop() {
				to.Receive(from.SendData(data).PDU)
				if out := to.RetrieveData(); out.Err != nil {
					b.Fatal(out.Err)
				}
				from, to = to, from
			}
		})
	}
}
