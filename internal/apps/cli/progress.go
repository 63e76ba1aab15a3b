package cli

import (
	"os"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"

	"github.com/nfcsecd/nfcsecd/internal/base/text"
)

// progress draws a bar, with the rate and the time left, on a terminal only.
func (a *app) progress(name string, size int64) func(int64) {
	if a.isQuiet() || size == 0 || !term.IsTerminal(int(os.Stderr.Fd())) {
		return func(int64) {}
	}
	const nameWidth = 20
	barShown.Store(true)
	bar := progressbar.NewOptions64(size,
		progressbar.OptionSetDescription(text.Clean(name, nameWidth)), progressbar.OptionSetWriter(os.Stderr),
		progressbar.OptionShowBytes(true), progressbar.OptionSetWidth(20), progressbar.OptionThrottle(100*time.Millisecond),
		progressbar.OptionSetRenderBlankState(true), progressbar.OptionClearOnFinish())
	return func(have int64) { _ = bar.Set64(have) }
}
