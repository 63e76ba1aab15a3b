package vmtest

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/nfcsecd/nfcsecd/vm"
)

// A guestLog takes one guest's output, and reports how its run went. Without a
// folder in NFCSEC_LOGS, all of it goes to the test's own log.
type guestLog struct {
	io.Writer
	t     *testing.T
	title string
	path  string // empty without a folder
	start time.Time
}

func startLog(t *testing.T, test, kernel string) *guestLog {
	t.Helper()
	l := &guestLog{Writer: io.Discard, t: t, title: test + " on " + filepath.Base(kernel), start: time.Now()}
	dir := os.Getenv("NFCSEC_LOGS")
	if dir == "" {
		return l
	}
	l.path = filepath.Join(dir, strings.ReplaceAll(test, "/", "-")+"-"+filepath.Base(kernel)+".log")
	file, err := os.Create(l.path)
	if err != nil {
		t.Fatalf("NFCSEC_LOGS must name a folder that can be written: %v", err)
	}
	t.Cleanup(func() { file.Close() })
	l.Writer = file
	l.progress("start  " + l.title)
	return l
}

// finish fails the test if err is not nil.
func (l *guestLog) finish(res vm.Result, err error) {
	l.t.Helper()
	if l.path == "" {
		l.t.Logf("output of %s:\n%s", l.title, res.Output)
		if err != nil {
			l.t.Errorf("%s: %v\nkernel log:\n%s", l.title, err, res.KernelLog)
		}
		return
	}
	fmt.Fprintf(l, "\nKernel log:\n%s", res.KernelLog)
	took := time.Since(l.start).Round(time.Second)
	if err == nil {
		l.progress(fmt.Sprintf("ok     %s (%v)", l.title, took))
		return
	}
	l.progress(fmt.Sprintf("FAILED %s (%v)", l.title, took))
	l.t.Errorf("%s: %v%s\nlog: %s", l.title, err, summarizeFailure(res.Output), l.path)
}

func (l *guestLog) progress(line string) {
	l.t.Helper()
	file, err := os.OpenFile(filepath.Join(filepath.Dir(l.path), "progress"), os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o644)
	if err == nil {
		defer file.Close()
		_, err = fmt.Fprintln(file, time.Now().Format(time.TimeOnly), line)
	}
	if err != nil {
		l.t.Error(err)
	}
}
