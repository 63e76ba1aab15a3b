package fleet

import (
	"errors"
	"io/fs"
	"sync"
	"time"

	"github.com/nfcsecd/nfcsecd/internal/node/journal"
)

const (
	// savePeriod spaces the writes while many revocations arrive.
	savePeriod = time.Second
	// After a write has failed, the pause before the next doubles up to longestRetry.
	longestRetry = time.Minute
)

// A saver sees to it that what a device has heard is stored, however often the disk refuses.
type saver struct {
	store   Store
	journal journal.Section
	saved   func() // called after each try, with no lock held

	mu     sync.Mutex
	lastAt time.Time
	pause  time.Duration // before the next try; zero unless the last one failed
	timer  *time.Timer   // for the next try, if one is planned
}

// save stores what has changed. If that fails, save plans another try.
func (s *saver) save() error {
	err := s.store.Save()
	s.mu.Lock()
	s.lastAt = time.Now()
	if err == nil || errors.Is(err, fs.ErrClosed) { // A store that is closed stays so.
		s.pause = 0
	} else {
		s.pause = min(max(2*s.pause, savePeriod), longestRetry)
		s.plan(s.pause)
	}
	s.mu.Unlock()
	s.saved()
	return err
}

// saveQuietly is save for a caller that has nobody to tell. The status shows a failure.
func (s *saver) saveQuietly() {
	if !s.store.Unsaved() {
		return
	}
	if err := s.save(); err != nil {
		s.journal.Warn("fleet not stored", journal.Reason(err))
	}
}

// saveSoon plans a try within savePeriod, if there is anything to store. It does not block.
func (s *saver) saveSoon() {
	if !s.store.Unsaved() {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.plan(savePeriod - time.Since(s.lastAt))
}

// plan replaces any earlier plan. The lock must be held.
func (s *saver) plan(pause time.Duration) {
	if s.timer != nil {
		s.timer.Stop()
	}
	s.timer = time.AfterFunc(max(0, pause), s.saveQuietly)
}
