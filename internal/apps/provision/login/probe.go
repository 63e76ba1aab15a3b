package login

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"time"

	"golang.org/x/crypto/ssh"

	"github.com/nfcsecd/nfcsecd/internal/base/backoff"
)

const (
	// dialRounds gives sshd a few seconds to listen, once its unit has started.
	dialRounds = 5
	// probeTimeout is how long sshd may take to say whether it would take a key.
	probeTimeout = time.Minute
)

// ErrNoAnswer is in the chain of a Probe's error if no sshd has answered.
var ErrNoAnswer = errors.New("sshd does not answer")

// hostKeyOrder is the one in which OpenSSH's client asks a host that it does not know.
var hostKeyOrder = []string{
	ssh.KeyAlgoED25519, ssh.KeyAlgoECDSA256, ssh.KeyAlgoECDSA384, ssh.KeyAlgoECDSA521, ssh.KeyAlgoRSASHA512, ssh.KeyAlgoRSASHA256,
}

// A Probe begins a login as the user's own client would. SSH lets a client ask whether a public key
// would be taken before it signs anything, so the probe needs no private key and opens no session.
type Probe struct {
	Account
	Settings Settings
	KeyFile  string
	Dial     func(context.Context, netip.AddrPort) (net.Conn, error)
}

// An Answer is what sshd has shown a Probe.
type Answer struct {
	At      netip.AddrPort
	HostKey ssh.PublicKey // nil if no sshd has answered
}

// Dial is a Probe's on this machine.
func Dial(ctx context.Context, to netip.AddrPort) (net.Conn, error) {
	return (&net.Dialer{Timeout: 5 * time.Second}).DialContext(ctx, "tcp", to.String())
}

// Run uses the first of the endpoints that answers. It fails unless one of the user's keys would log in there.
func (p Probe) Run(ctx context.Context, endpoints []netip.AddrPort) (Answer, error) {
	conn, at, err := p.dialAny(ctx, endpoints)
	if err != nil {
		return Answer{}, fmt.Errorf("%w on the board's address (%w), and has %s; change that in the image's /etc/ssh", ErrNoAnswer, err, p.Settings.quote("ListenAddress"))
	}
	defer conn.Close()
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	defer context.AfterFunc(ctx, func() { conn.Close() })()

	answer, keyTaken := Answer{At: at}, false
	var offers []ssh.Signer
	for _, key := range p.keysIn(p.KeyFile) {
		offers = append(offers, offer{key, &keyTaken})
	}
	_, _, _, err = ssh.NewClientConn(conn, at.String(), &ssh.ClientConfig{
		Config:            ssh.Config{KeyExchanges: ssh.SupportedAlgorithms().KeyExchanges},
		User:              p.Name,
		Auth:              []ssh.AuthMethod{ssh.PublicKeys(offers...)},
		HostKeyAlgorithms: hostKeyOrder,
		HostKeyCallback: func(_ string, _ net.Addr, key ssh.PublicKey) error {
			answer.HostKey = key
			return nil
		},
	})
	switch {
	case answer.HostKey == nil:
		return answer, fmt.Errorf("%w at %v (%w); check the image's /etc/ssh and /etc/hosts.deny", ErrNoAnswer, at, err)
	case len(offers) == 0:
		return answer, fmt.Errorf("%s has no key; give one with --ssh-key", p.KeyFile)
	}
	// sshd applies some of these settings only after a signature.
	if err := p.Settings.CheckKeyIsEnough(p.User); err != nil {
		return answer, err
	}
	if !keyTaken {
		return answer, p.whyRefused()
	}
	return answer, nil
}

func (p Probe) dialAny(ctx context.Context, endpoints []netip.AddrPort) (conn net.Conn, at netip.AddrPort, err error) {
	delay := backoff.Delay{Min: 100 * time.Millisecond, Max: time.Second}
	for range dialRounds {
		for _, at = range endpoints {
			conn, err = p.Dial(ctx, at)
			if err == nil {
				return conn, at, nil
			}
		}
		delay.Sleep(ctx)
	}
	return nil, at, err
}

// An offer is a public key that cannot sign. Package ssh asks for a signature only once sshd has said that it would take the key.
type offer struct {
	key   ssh.PublicKey
	taken *bool
}

func (o offer) PublicKey() ssh.PublicKey { return o.key }

func (o offer) Sign(io.Reader, []byte) (*ssh.Signature, error) {
	*o.taken = true
	return nil, errors.ErrUnsupported
}

// SignWithAlgorithm has an RSA key offered with SHA-2.
func (o offer) SignWithAlgorithm(random io.Reader, data []byte, _ string) (*ssh.Signature, error) {
	return o.Sign(random, data)
}

// whyRefused names the likely cause. sshd tells a client none.
func (p Probe) whyRefused() error {
	s := p.Settings
	refused := fmt.Sprintf("sshd refuses the keys of %s", p.Name)
	loose := p.loosePart(p.KeyFile)
	_, shellErr := os.Stat(p.path(p.Shell))
	switch {
	case s.is("strictmodes", "yes") && loose != "":
		return fmt.Errorf("%s, since another user owns %s or may write to it; mend that in the image with chown or chmod go-w", refused, loose)
	case s.is("usepam", "no") && p.shadow(os.DirFS(p.Root)).locked:
		return fmt.Errorf("%s, since that account is locked and sshd has UsePAM no; run usermod --password '*' %s in the image", refused, p.Name)
	case shellErr != nil:
		return fmt.Errorf("%s, since that user's shell %s is missing; install it in the image", refused, p.Shell)
	}
	limits := slices.DeleteFunc([]string{"DenyUsers", "AllowUsers", "DenyGroups", "AllowGroups", "RevokedKeys"}, func(keyword string) bool {
		return !s.isSet(strings.ToLower(keyword))
	})
	for i, keyword := range limits {
		limits[i] = s.quote(keyword)
	}
	if len(limits) > 0 {
		return fmt.Errorf("%s, and has %s; change that in the image's /etc/ssh, or prepare it for another user", refused, strings.Join(limits, " and "))
	}
	return fmt.Errorf("%s; try a key of another kind, such as Ed25519, since sshd has %s", refused, s.quote("PubkeyAcceptedAlgorithms"))
}

// Caveats says what will be unusual about a login that works.
func (p Probe) Caveats() (caveats []string) {
	for _, keyword := range []string{"ForceCommand", "ChrootDirectory"} {
		if p.Settings.isSet(strings.ToLower(keyword)) {
			caveats = append(caveats, fmt.Sprintf("sshd has %s for %s, so the login may give no shell", p.Settings.quote(keyword), p.Name))
		}
	}
	if p.shadow(os.DirFS(p.Root)).mustChange {
		caveats = append(caveats, fmt.Sprintf("the first login asks for the present password of %s, and for a new one", p.Name))
	}
	_, err := os.Stat(p.path("etc/nologin"))
	if err == nil && p.UID != 0 {
		caveats = append(caveats, "only root can log in while /etc/nologin exists")
	}
	return caveats
}
