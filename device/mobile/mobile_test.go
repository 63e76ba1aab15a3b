//go:build linux

package mobile_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync"
	"testing"

	"github.com/nfcsecd/nfcsecd/device"
	"github.com/nfcsecd/nfcsecd/device/mobile"
	"github.com/nfcsecd/nfcsecd/internal/apps/call"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/boardtest"
	"github.com/nfcsecd/nfcsecd/internal/testrig/devicetest"
	"github.com/nfcsecd/nfcsecd/internal/trust/allow"
	"github.com/nfcsecd/nfcsecd/internal/trust/setupcode"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func failsWith(t *testing.T, err error, code, words string) {
	t.Helper()
	if err == nil || !strings.HasPrefix(err.Error(), code+": ") || !strings.Contains(err.Error(), words) {
		t.Errorf("got %v, want the code %s and %q", err, code, words)
	}
}

func openPhone(t *testing.T) *mobile.Device {
	phone, err := mobile.Open(t.TempDir(), "phone")
	must(t, err)
	t.Cleanup(func() { must(t, phone.Close()) })
	return phone
}

// touch makes the phone the board's card, until the test ends.
func touch(t *testing.T, phone *mobile.Device, board *device.Device) {
	var reading sync.WaitGroup
	t.Cleanup(reading.Wait)
	reading.Go(func() {
		_ = board.RunReader(t.Context(), func(command []byte) ([]byte, error) { return phone.AnswerAPDU(command), nil }) // It ends with the test.
	})
}

// inFleet returns a board that lets the phone open the services in a list.
func inFleet(t *testing.T, phone *mobile.Device, list allow.List) *device.Device {
	board, fleetKey := devicetest.Open(t, "board"), testrig.NewOwner(1)
	boardID, err := board.Client().ID(t.Context())
	must(t, err)
	must(t, board.Client().JoinFleet(t.Context(), fleetKey.Sign(boardID, "sensor", allow.None, 0).String(), false))
	phoneID, err := phone.ID()
	must(t, err)
	must(t, phone.JoinFleet(fleetKey.Sign(phoneID, "installer", list, 0).String()))
	return board
}

type progress func(string)

func (p progress) Show(message string) { p(message) }

func TestAnInstallerListsNetworksAndMendsAPassword(t *testing.T) {
	phone := openPhone(t)
	board := inFleet(t, phone, "provision.network")
	machine := boardtest.NewMachine(t, t.TempDir())
	id, err := board.Client().ID(t.Context())
	must(t, err)
	machine.Prepare(id)
	defer machine.Serve(board.Client())()
	touch(t, phone, board)

	networks, err := phone.Networks(`{"peer": "sensor", "country": "de"}`, nil)
	if err != nil || !strings.Contains(networks, `{"name":"Home","security":"WPA2","strength":`) {
		t.Fatalf("the networks are %s (%v)", networks, err)
	}
	settings := `{"peer": "sensor", "country": "de", "network": "Home", "password": %q}`
	_, err = phone.SetUp(fmt.Sprintf(settings, "wrong horse"), nil)
	failsWith(t, err, "wrong-password", "")
	shown := make(chan string, 100)
	result, err := phone.SetUp(fmt.Sprintf(settings, boardtest.Password), progress(func(message string) { shown <- message }))
	if err != nil || !strings.Contains(result, `"addresses":["`+boardtest.Address) || len(shown) < 2 {
		t.Errorf("after %d lines of progress, the result is %s (%v)", len(shown), result, err)
	}
	_, err = phone.SetUp(`{"host_name": "mine"}`, nil)
	failsWith(t, err, "denied", "")
}

func TestBadSettingsAreRefusedBeforeTheTap(t *testing.T) {
	phone, label := openPhone(t), setupcode.NewLabel(setupcode.New(), "id").Text()
	for settings, words := range map[string]string{
		`{"password": sEcReT}`:                   "not JSON",
		`{} {}`:                                  "not JSON",
		`[]`:                                     "one object",
		`{"ssid": "x"}`:                          `unknown field "ssid"`,
		`{"network": "x", "password": 12345678}`: `"password" has the wrong type`,
		`{"network": "x", "password": "sEcReT"}`: "the password has 6 bytes",
		`{"label": ""}`:                          "setup label",
		`{"peer": ""}`:                           "the peer is empty",
		`{"label": "` + label + `", "peer": "x"}`: "both a setup label and a peer",
		`{"ssh_key": ["~/.ssh/id_rsa.pub"]}`:      "ssh_key: ",
		`{"network": "x", "ca": "ca.pem"}`:        "ca: ",
		strings.Repeat(" ", 300_000) + "{}":       "over 256 KiB",
	} {
		_, err := phone.SetUp(settings, nil)
		failsWith(t, err, "bad-request", words)
		if strings.Contains(fmt.Sprint(err), "sEcReT") {
			t.Errorf("%v shows the password", err)
		}
	}
	failsWith(t, phone.JoinFleet("no certificate"), "bad-request", "")
	_, err := phone.Run("", "logs", "--lines 5", nil)
	failsWith(t, err, "bad-request", "JSON array")
}

func TestCancelEndsOnlyTheCallsUnderWay(t *testing.T) {
	phone := openPhone(t)
	for range 2 {
		_, err := phone.SetUp(`{}`, progress(func(string) { phone.Cancel() }))
		failsWith(t, err, "cancelled", "")
	}
	board := inFleet(t, phone, allow.All)
	touch(t, phone, board)
	_, err := phone.Run("sensor", "none", "", nil)
	failsWith(t, err, "unknown-service", "")
}

// An echo is a program that prints its input, and fails with as many words as it was given.
type echo struct {
	io.Writer
	ended  chan struct{}
	life   context.Context
	status int
}

func (e echo) EndInput() { close(e.ended) }

func (e echo) Wait() (int, error) {
	select {
	case <-e.ended:
		return e.status, nil
	case <-e.life.Done():
		return 0, e.life.Err()
	}
}

// serveEcho calls started as each program starts.
func serveEcho(t *testing.T, board *device.Device, started func()) {
	l, err := board.Client().Listen(t.Context(), "echo")
	must(t, err)
	var serving sync.WaitGroup
	t.Cleanup(func() {
		l.Close()
		serving.Wait()
	})
	service := call.Service{TakesWords: true}
	start := func(life context.Context, words []string, stdout, stderr io.Writer) (call.Program, error) {
		started()
		fmt.Fprint(stderr, words)
		return echo{stdout, make(chan struct{}), life, len(words)}, nil
	}
	serving.Go(func() {
		for conn, err := l.AcceptConn(); err == nil; conn, err = l.AcceptConn() {
			_, _ = service.Answer(t.Context(), conn, conn.Peer().ID, start) // The caller is told of a failure.
			_ = conn.Close()
		}
	})
}

func TestRunGivesTheProgramsOutputOrSaysThatItMayHaveRun(t *testing.T) {
	phone := openPhone(t)
	board := inFleet(t, phone, "echo")
	cancelNext := make(chan struct{}, 1)
	serveEcho(t, board, func() {
		if len(cancelNext) > 0 {
			phone.Cancel()
		}
	})
	touch(t, phone, board)
	for _, size := range []int{0, 100, 20_000} {
		input := testrig.Pattern(1, size)
		output, err := phone.Run("sensor", "echo", `["a b", "c"]`, input)
		must(t, err)
		if output.ExitStatus != 2 || !bytes.Equal(output.Stdout, input) || string(output.Stderr) != "[a b c]" {
			t.Errorf("%d bytes gave %d, status %d and %q", size, len(output.Stdout), output.ExitStatus, output.Stderr)
		}
	}
	_, err := phone.Run("", "echo", "", make([]byte, 1<<20+1))
	failsWith(t, err, "may-have-arrived", "over 1 MiB")
	cancelNext <- struct{}{}
	_, err = phone.Run("", "echo", "", nil)
	failsWith(t, err, "may-have-arrived", "cancelled")
}

func TestRunAsksNoStranger(t *testing.T) {
	phone, stranger := openPhone(t), devicetest.Open(t, "stranger")
	serveEcho(t, stranger, func() { t.Error("a stranger was called") })
	touch(t, phone, stranger)
	_, err := phone.Run("", "echo", "", []byte("secret"))
	failsWith(t, err, "not-paired", "")
}

type card func([]byte) ([]byte, error)

func (c card) Transmit(command []byte) ([]byte, error) { return c(command) }

func TestALiftIsNoErrorAndAnotherCardIsOne(t *testing.T) {
	phone := openPhone(t)
	must(t, phone.RunReader(card(func([]byte) ([]byte, error) { return nil, errors.New("tag was lost") })))
	failsWith(t, phone.RunReader(card(func([]byte) ([]byte, error) { return []byte{0x6a, 0x82}, nil })), "failed", "not an NFC-SEC peer")
}
