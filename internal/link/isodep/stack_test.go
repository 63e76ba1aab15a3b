package isodep_test

import (
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/daemon/broker"
	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/isodep"
	"github.com/nfcsecd/nfcsecd/internal/node"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/testrig/inproc"
	"github.com/nfcsecd/nfcsecd/internal/trust"
)

// beCard has a device answer in a field, until the function that it returns is called.
func beCard(d *inproc.Device, f *isodep.Field) (remove func()) {
	var running sync.WaitGroup
	running.Go(func() {
		_ = isodep.ServeCard(d.Life(), inproc.Adapter, f.Radio(), func(l link.Link) { _ = d.Stack.Serve(d.Life(), l) })
	})
	return func() { f.Off(); running.Wait() }
}

// answerOne serves one request to the name "ask", and takes a time to think.
func answerOne(t *testing.T, d *inproc.Device, request, reply []byte, think time.Duration) (wait func() error) {
	return testrig.Background(func() error {
		ch, err := d.Broker.Accept(t.Context(), broker.Request{Name: "ask"})
		if err != nil {
			return err
		}
		conn := d.Serve(ch)
		err = testrig.Expect(conn, request)
		time.Sleep(think)
		_, writeErr := conn.Write(reply)
		return errors.Join(err, writeErr, conn.Finish())
	})
}

func TestTheAPDUsOfARequestAndItsReply(t *testing.T) {
	request, reply := testrig.Pattern(1, 64), testrig.Pattern(2, 64)
	for _, fromReader := range []bool{true, false} {
		t.Run(fmt.Sprint("from the reader ", fromReader), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				reader, card := inproc.NewDevice(t, "reader"), inproc.NewDevice(t, "card")
				client, server := reader, card
				if !fromReader {
					client, server = card, reader
				}
				withKey := map[bool]int32{true: 3, false: 4}[fromReader]
				for _, tap := range []struct {
					name string
					most int32
				}{{"first", 5}, {"resumed", 5}, {"key exchange", 15}, {"later", withKey}} {
					if tap.most != 5 {
						time.Sleep(time.Minute) // No session waits any more.
						if err := errors.Join(reader.Paired.Add(card.ID, trust.Terms{}), card.Paired.Add(reader.ID, trust.Terms{})); err != nil {
							t.Fatal(err)
						}
					}
					served := answerOne(t, server, request, reply, 15*time.Millisecond)
					asked := testrig.Background(func() error {
						early := new(node.Early)
						early.Add(request, true)
						ch, err := client.Broker.Connect(t.Context(), broker.Request{Name: "ask", Early: early})
						if err != nil {
							return err
						}
						conn := client.Serve(ch)
						return errors.Join(testrig.Expect(io.LimitReader(conn, int64(len(reply))), reply), conn.Finish())
					})
					synctest.Wait()
					var apdus atomic.Int32
					f := isodep.NewField()
					remove := beCard(card, f)
					l, err := isodep.Select(inproc.Adapter, func(command []byte) ([]byte, error) {
						time.Sleep(5 * time.Millisecond)
						apdus.Add(1)
						return f.Transmit(command)
					}, f.Off)
					if err != nil {
						t.Fatal(err)
					}
					linked := testrig.Background(func() error { return reader.Stack.Serve(reader.Life(), l) })
					if err := errors.Join(asked(), served()); err != nil || apdus.Load() > tap.most {
						t.Errorf("the %s tap took %d APDUs, and gave %v", tap.name, apdus.Load(), err)
					}
					t.Log(tap.name, apdus.Load(), "APDUs")
					time.Sleep(time.Second)
					remove()
					_ = linked() // It ends with the field.
				}
			})
		})
	}
}
