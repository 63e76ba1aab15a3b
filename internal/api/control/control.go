// Package control makes requests on the daemon's socket, or on that of a device in this process, for
// the public client and for the nfcsec command.
package control

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/api/line"
	"github.com/nfcsecd/nfcsecd/internal/api/report"
)

// DefaultPath is where the daemon listens unless told otherwise.
const DefaultPath = "/run/nfcsec/nfcsec.sock"

// Group is the group whose members may use the socket and its channels.
const Group = "nfcsec"

// Path returns path, or else $NFCSEC_SOCKET, or else DefaultPath.
func Path(path string) string { return cmp.Or(path, os.Getenv("NFCSEC_SOCKET"), DefaultPath) }

// errStopped is for a daemon that went away in the middle of an answer.
var errStopped = fmt.Errorf("the daemon stopped before it answered%.0w", syscall.ECONNRESET)

// explainJSON words the failure to read a line of JSON.
func explainJSON(ctx context.Context, err error) error {
	switch {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, syscall.ECONNRESET):
		return errStopped
	}
	return errors.New("the daemon's answer is not the JSON that was expected; is this nfcsecd's socket?")
}

// send connects to the daemon and sends r.
func send(ctx context.Context, path string, r line.Request) (bareConn, error) {
	if err := r.Check(); err != nil {
		return nil, err
	}
	conn, err := dial(ctx, Path(path))
	if err != nil {
		return nil, err
	}
	_, err = io.WriteString(conn, r.String()+r.Early)
	if err == nil && r.EarlyIsAll {
		err = conn.CloseWrite()
	}
	// A daemon that refuses us may have closed already; its reply says why.
	if err != nil && !errors.Is(err, syscall.EPIPE) {
		conn.Close()
		return nil, unanswered(r, err)
	}
	return conn, nil
}

// Unanswered is the failure of a request that the peer's program may have acted on, when the daemon
// has not said what became of it.
type Unanswered struct{ Err error }

func (u Unanswered) Error() string { return u.Err.Error() + "; " + fault.ArrivalWarning }
func (u Unanswered) Unwrap() error { return u.Err }

func unanswered(r line.Request, err error) error {
	if r.ActsEarly() {
		return Unanswered{err}
	}
	return err
}

// negotiate calls try with r and the option json. An older daemon refuses that option before it
// does anything, and then gets r without it.
func negotiate(r line.Request, try func(line.Request) error) (older bool, err error) {
	r.JSON = true
	err = try(r)
	older = fault.IsFromWords(err) && fault.Is(err, fault.BadRequest)
	if !older {
		return false, err
	}
	r.JSON = false
	return true, try(r)
}

// An answer is a granted request.
type answer struct {
	conn   Conn
	fields map[string]string
	older  bool // the daemon lacks the option json
}

// do is Do. It gives the problem of each WAITING line to waiting, unless that is nil.
func do(ctx context.Context, path string, r line.Request, waiting func(*fault.Error)) (answer, error) {
	var a answer
	older, err := negotiate(r, func(r line.Request) (err error) {
		a, err = try(ctx, path, r, waiting)
		return err
	})
	a.older = older
	return a, err
}

func try(ctx context.Context, path string, r line.Request, waiting func(*fault.Error)) (answer, error) {
	actsEarly := r.ActsEarly()
	// An older daemon may give an end with no bytes to a peer twice, so it gets that end after its OK.
	holdsEnd := !r.JSON && r.EarlyIsAll && r.Early == ""
	if holdsEnd {
		r.EarlyIsAll = false
	}
	bare, err := send(ctx, path, r)
	if err != nil {
		return answer{}, err
	}
	conn, err := guard(bare)
	if err != nil {
		return answer{}, unanswered(r, err)
	}
	reply, err := await(ctx, conn, func() (string, error) { return readPastWaiting(conn, waiting) })
	if err != nil {
		return answer{}, unanswered(r, err)
	}
	fields, err := line.ParseReply(reply)
	if err != nil {
		conn.Close()
		mayLackWarning := fault.IsFromWords(err) && line.IsFull(reply) // The warning comes last, and may be cut off.
		if actsEarly && (mayLackWarning || fault.LeavesInDoubt(err)) {
			err = fault.InDoubt(err)
		}
		return answer{}, err
	}
	if holdsEnd {
		_ = conn.CloseWrite() // A channel that has broken fails at its first read.
	}
	return answer{conn: conn, fields: fields}, nil
}

func readPastWaiting(conn Conn, waiting func(*fault.Error)) (string, error) {
	for {
		s, err := conn.ReadLine(line.MaxLen)
		problem := line.ParseWaiting(s)
		if err != nil || problem == nil {
			return s, err
		}
		if waiting != nil {
			waiting(problem)
		}
	}
}

// Do sends r and waits for its OK. What follows that line is left unread.
func Do(ctx context.Context, path string, r line.Request) (Conn, map[string]string, error) {
	a, err := do(ctx, path, r, nil)
	return a.conn, a.fields, err
}

// Ask is Do for a request that has nothing after its OK.
func Ask(ctx context.Context, path string, r line.Request) (map[string]string, error) {
	return AskPatiently(ctx, path, r, nil)
}

// AskPatiently is Ask, and gives the problem of each WAITING line to waiting.
func AskPatiently(ctx context.Context, path string, r line.Request, waiting func(*fault.Error)) (map[string]string, error) {
	a, err := do(ctx, path, r, waiting)
	if err == nil {
		a.conn.Close()
	}
	return a.fields, err
}

// Reply parses the line that read returns. On failure, or if ctx ends first, it
// closes conn.
func Reply(ctx context.Context, conn io.Closer, read func() (string, error)) (map[string]string, error) {
	reply, err := await(ctx, conn, read)
	if err != nil {
		return nil, err
	}
	fields, err := line.ParseReply(reply)
	if err != nil {
		conn.Close()
	}
	return fields, err
}

// await is Reply without the parsing.
func await(ctx context.Context, conn io.Closer, read func() (string, error)) (string, error) {
	stop := context.AfterFunc(ctx, func() { conn.Close() })
	reply, err := read()
	inTime := stop()
	switch {
	case !inTime:
		return "", context.Cause(ctx)
	case err == nil:
		return reply, nil
	case errors.Is(err, io.EOF), errors.Is(err, syscall.ECONNRESET):
		err = errStopped
	}
	conn.Close()
	return "", err
}

// Resolve asks which device a name means. With viaPairing, the name holds only while that device
// is paired. The error's MayYetMeet is true of a name that a request may wait for.
func Resolve(ctx context.Context, path, name string) (id string, viaPairing bool, err error) {
	fields, err := Ask(ctx, path, line.Request{Verb: line.Resolve, Name: name})
	if fault.IsFromWords(err) && fault.From(err).MayYetMeet {
		// No tap changes the answer to this second question, so the two cannot race.
		fleets, _ := List[report.Fleet](ctx, path, line.Request{Verb: line.Fleet, Name: "status"}) // The oldest daemons have no fleets.
		judged := *fault.From(err)
		judged.MayYetMeet = len(fleets) > 0
		err = &judged
	}
	return fields["peer"], fields["via-pairing"] == line.YesNo(true), err
}

// AwaitStatus returns the first status, from now on, of which done is true.
func AwaitStatus(ctx context.Context, path string, done func(report.Status) bool) (report.Status, error) {
	a, err := do(ctx, path, line.Request{Verb: line.Status, Watch: true}, nil)
	if err != nil {
		return report.Status{}, err
	}
	defer a.conn.Close()
	defer context.AfterFunc(ctx, func() { a.conn.Close() })()
	var last report.Status
	for decoder := json.NewDecoder(a.conn); ; {
		var status report.Status
		err := decoder.Decode(&status)
		if err != nil {
			return last, explainJSON(ctx, err)
		}
		if a.older {
			fault.CompleteOlderStatus(&status)
		}
		if done(status) {
			return status, nil
		}
		last = status
	}
}

// Status returns the daemon's status.
func Status(ctx context.Context, path string) (report.Status, error) {
	return AwaitStatus(ctx, path, func(report.Status) bool { return true })
}

// List is Do for a request that has a list in JSON after its OK.
func List[T report.Pairing | report.Fleet](ctx context.Context, path string, r line.Request) (list []T, err error) {
	conn, _, err := Do(ctx, path, r)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	err = json.NewDecoder(conn).Decode(&list)
	return list, explainJSON(ctx, err)
}
