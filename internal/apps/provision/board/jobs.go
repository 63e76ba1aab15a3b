package board

import (
	"context"
	"slices"
	"sync"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
	"github.com/nfcsecd/nfcsecd/socket"
)

// maxJobs is how many requests may wait or be remembered, for a laptop that comes back for its verdict.
const maxJobs = 16

// A job is one request, and what has come of it so far.
type job struct {
	peer, ticket string

	mu      sync.Mutex
	events  []plan.Event
	changed chan struct{} // nil once the last event is there
}

func (j *job) add(e plan.Event) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.events = append(j.events, e)
	close(j.changed)
	if j.changed = nil; e.Progress != "" {
		j.changed = make(chan struct{})
	}
}

func (j *job) snapshot() ([]plan.Event, <-chan struct{}) {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.events, j.changed
}

func (j *job) isDone() bool {
	_, changed := j.snapshot()
	return changed == nil
}

// report writes all of the job's events to a channel, from the first.
func (j *job) report(ctx context.Context, conn *socket.Conn) error {
	for written := 0; ; {
		events, changed := j.snapshot()
		for ; written < len(events); written++ {
			if err := write(conn, events[written]); err != nil {
				return err
			}
		}
		if changed == nil {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// jobFor returns the job with the request's ticket, and starts it if it is new.
func (b *board) jobFor(peer string, r plan.Request) *job {
	b.mu.Lock()
	defer b.mu.Unlock()
	if i := slices.IndexFunc(b.jobs, func(j *job) bool { return j.peer == peer && j.ticket == r.Ticket }); i >= 0 {
		return b.jobs[i]
	}
	j := &job{peer: peer, ticket: r.Ticket, changed: make(chan struct{})}
	if i := slices.IndexFunc(b.jobs, (*job).isDone); len(b.jobs) == maxJobs && i >= 0 {
		b.jobs = slices.Delete(b.jobs, i, i+1)
	}
	if len(b.jobs) == maxJobs {
		j.add(plan.Event{Failure: &plan.Failure{Code: plan.Failed, Message: "the board is busy with many requests; try again in a few minutes"}})
		return j
	}
	b.jobs = append(b.jobs, j)
	b.tasks.Go(func() { b.run(j, r) })
	return j
}

func (b *board) run(j *job, r plan.Request) {
	progress := func(text string) { j.add(plan.Event{Progress: text}) }
	select {
	case b.working <- struct{}{}:
	default:
		progress("waiting for an earlier request to end")
		b.working <- struct{}{}
	}
	defer func() { <-b.working }()
	last, err := b.carryOut(b.life, j.peer, r, progress)
	switch {
	case b.life.Err() != nil: // The laptop asks again once the service is back.
		return
	case err != nil:
		last = plan.Event{Failure: plan.FailureOf(err)}
		b.log.Warn("request failed", "peer", j.peer, "action", r.Action, "code", last.Failure.Code, "reason", err)
	default:
		b.log.Info("request done", "peer", j.peer, "action", r.Action)
	}
	j.add(last)
}

func (b *board) carryOut(ctx context.Context, peer string, r plan.Request, progress func(string)) (last plan.Event, err error) {
	if b.machine.Has(ResetFile) {
		return last, errResetUnderWay
	}
	a, err := b.authorise(ctx, peer, r) // The job may have waited since the hello.
	if err != nil {
		return last, err
	}
	if err := r.Check(); err != nil {
		return last, err
	}
	switch r.Action {
	case plan.Scan:
		last.Networks, err = b.scan(ctx, r.Country, progress)
	case plan.Apply:
		s := setUp{board: b, peer: peer, Request: r, networkOnly: !a.rights().logins, progress: progress}
		last.Result, err = s.apply(ctx)
	case plan.PreviewReset:
		last.Preview, err = b.machine.PreviewReset(ctx, b.daemon, a.byCertificate)
	case plan.Reset:
		err = b.reset(ctx, a.byCertificate)
	default:
		err = plan.Fail(plan.BadSettings, "the board's nfcsec-provision is older, and cannot do that; upgrade it")
	}
	return last, err
}
