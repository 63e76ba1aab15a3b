package mobile

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/apps/call"
	"github.com/nfcsecd/nfcsecd/internal/apps/provision/laptop"
	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
	"github.com/nfcsecd/nfcsecd/socket"
)

// maxOutput limits each of a program's two outputs. That many bytes take about a minute to cross.
const maxOutput = 1 << 20

var errTooMuchOutput = fmt.Errorf("the program has written over %d MiB; ask it for less", maxOutput>>20)

// Output is what a board's program has left. Its bytes are the board's own, and need not be text.
type Output struct {
	ExitStatus     int
	Stdout, Stderr []byte
}

// Run waits for a board that this phone trusts, and runs the program that the board serves under a
// name, as nfcsec run does. peer is the board's name or ID, or empty for any such board. words is
// a JSON array of strings, or empty.
//
// A program that fails is no error. An error with the code "may-have-arrived" says that the program
// may have run. After any other error it has not.
func (d *Device) Run(peer, service, words string, input []byte) (*Output, error) {
	ctx, end := d.beginCall()
	defer end()
	var list []string
	if words != "" && json.Unmarshal([]byte(words), &list) != nil {
		return nil, coded(plan.Fail(plan.BadSettings, `the words are not a JSON array of strings, such as ["--lines","50"]`))
	}
	client := d.device.Client()
	client.Peer, client.Paired = peer, true
	output, err := run(ctx, client, service, list, slices.Clone(input)) // gomobile lends the bytes only until Run returns.
	return output, coded(err)
}

func run(ctx context.Context, client socket.Client, service string, words []string, input []byte) (*Output, error) {
	first := input[:min(len(input), call.MaxOpeningInput)]
	rest := input[len(first):]
	opening, err := call.Opening(words, first, len(rest) == 0)
	if err != nil {
		return nil, withOwnCode(err)
	}
	var stdout, stderr limitedBuffer
	caller := &call.Caller{Stdout: &stdout, Stderr: &stderr}
	if len(rest) > 0 {
		caller.Stdin = bytes.NewReader(rest)
	}
	conn, err := client.ConnectWith(ctx, service, socket.Early{Data: opening})
	if errors.Is(err, socket.ErrMayHaveArrived) {
		return nil, inDoubt(laptop.FailureOf(err).Message)
	}
	if err != nil {
		return nil, err
	}
	defer context.AfterFunc(ctx, func() { _ = conn.Abort() })()
	status, err := caller.Run(conn)
	if err != nil {
		_ = conn.Abort()
		return nil, explainRun(ctx, caller, err)
	}
	_ = conn.SetWriteDeadline(time.Now()) // The exit status is the program's last word, so Close need not wait.
	_ = conn.Close()
	return &Output{status, stdout.kept, stderr.kept}, nil
}

func explainRun(ctx context.Context, caller *call.Caller, err error) error {
	if ctx.Err() != nil {
		err = errors.New("the app has cancelled the call")
	}
	outlook, retrySafe := caller.Outlook(err)
	if retrySafe {
		return withOwnCode(err)
	}
	message := laptop.FailureOf(err).Message
	if outlook != "" {
		message += "; " + outlook
	}
	return inDoubt(message)
}

func inDoubt(message string) error { return plan.Fail(plan.Code(socket.ErrMayHaveArrived), message) }

// withOwnCode keeps the code of a call's fault.
func withOwnCode(err error) error {
	f := fault.From(err)
	return plan.Fail(plan.Code(f.Code), f.Error())
}

type limitedBuffer struct{ kept []byte }

func (b *limitedBuffer) Write(more []byte) (int, error) {
	if len(b.kept)+len(more) > maxOutput {
		return 0, errTooMuchOutput
	}
	b.kept = append(b.kept, more...)
	return len(more), nil
}
