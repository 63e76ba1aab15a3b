// Package app stands for an installer's app. It is copied to a module of its own, and uses nothing of
// the project but package mobile. Its boards are at the other end of $BOARDS.
package app

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/rpc"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/nfcsecd/nfcsecd/device/mobile"
)

var errLifted = errors.New("the phone was lifted")

// A tap is a phone and a new board, which part once.
type tap struct {
	phone *mobile.Device
	board *rpc.Client

	// The steps of a tap are each command and each answer. The one numbered liftAt is lost.
	steps, liftAt int
	done          chan struct{}
}

// crosses reports whether the next step does.
func (t *tap) crosses() bool {
	select {
	case <-t.done:
		return false
	default:
	}
	t.steps++
	return t.steps != t.liftAt
}

// Transmit implements mobile.Card.
func (t *tap) Transmit(command []byte) (answer []byte, _ error) {
	if !t.crosses() {
		return nil, errLifted
	}
	if err := t.board.Call("Board.Answer", command, &answer); err != nil {
		return nil, err
	}
	if !t.crosses() {
		return nil, errLifted
	}
	return answer, nil
}

// asReader and asCard each hold the two together until the next lift.
func (t *tap) asReader() error { return t.phone.RunReader(t) }

func (t *tap) asCard() error {
	defer t.phone.ReaderLost()
	var answer []byte // The first call has none.
	for {
		var command []byte
		if err := t.board.Call("Board.NextCommand", answer, &command); err != nil {
			return err
		}
		if !t.crosses() {
			return nil
		}
		answer = t.phone.AnswerAPDU(command)
		if !t.crosses() {
			return nil
		}
	}
}

func (t *tap) holdUntilDone(hold func(*tap) error) error {
	for {
		err := errors.Join(hold(t), t.board.Call("Board.Lift", true, new(bool)))
		select {
		case <-t.done:
			return err
		default:
		}
		if err != nil {
			t.phone.Cancel()
			return err
		}
	}
}

// setUp returns how many steps there were.
func setUp(dir string, hold func(*tap) error, liftAt int) (steps int, err error) {
	t := &tap{liftAt: liftAt, done: make(chan struct{})}
	t.board, err = rpc.Dial("unix", os.Getenv("BOARDS"))
	if err != nil {
		return 0, err
	}
	defer t.board.Close()
	var settings string
	if err := t.board.Call("Board.Settings", true, &settings); err != nil {
		return 0, err
	}
	t.phone, err = mobile.Open(dir, "phone")
	if err != nil {
		return 0, err
	}
	held := make(chan error, 1)
	go func() { held <- t.holdUntilDone(hold) }()
	printed, err := t.phone.SetUp(settings, nil)
	close(t.done)
	if err := errors.Join(err, <-held, t.phone.Close()); err != nil {
		return t.steps, err
	}
	var result struct {
		OK      bool
		Command string
	}
	if json.Unmarshal([]byte(printed), &result) != nil || !result.OK || !strings.HasPrefix(result.Command, "ssh admin@") {
		return t.steps, fmt.Errorf("the result is %s", printed)
	}
	return t.steps, t.board.Call("Board.Check", true, new(bool))
}

func TestSetUpWithALiftAtEveryAPDU(t *testing.T) {
	const atOnce, mostSteps = 8, 4000
	for role, hold := range map[string]func(*tap) error{"card": (*tap).asCard, "reader": (*tap).asReader} {
		lifts := 0
		// The number of steps varies. So go on until a whole batch has finished before its lifts.
		for first, reached := 1, true; reached && !t.Failed(); first += atOnce {
			if first > mostSteps {
				t.Fatalf("as %s, a set-up takes over %d steps", role, mostSteps)
			}
			var batch sync.WaitGroup
			var steps [atOnce]int
			for i := range atOnce {
				batch.Go(func() {
					var err error
					steps[i], err = setUp(t.TempDir(), hold, first+i)
					if err != nil {
						t.Errorf("as %s, with a lift at step %d: %v", role, first+i, err)
					}
				})
			}
			batch.Wait()
			reached = false
			for i, count := range steps {
				if count >= first+i {
					reached = true
					lifts++
				}
			}
		}
		t.Logf("as %s: %d set-ups with a lift", role, lifts)
		if lifts < 20 {
			t.Errorf("as %s, there were too few steps", role)
		}
	}
}
