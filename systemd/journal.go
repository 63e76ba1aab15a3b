package systemd

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strings"

	"github.com/coreos/go-systemd/v22/journal"
)

// LogHandler writes to the journal if standard error leads there, and otherwise
// to standard error.
func LogHandler(level slog.Leveler) slog.Handler {
	text := slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: level})
	if toJournal, _ := journal.StderrIsJournalStream(); toJournal && journal.Enabled() {
		return journalHandler{Handler: text}
	}
	return text
}

// A journalHandler makes a field NFCSEC_KEY of each attribute. It falls back on
// the Handler if the journal cannot be reached.
type journalHandler struct {
	slog.Handler
	attrs []slog.Attr
}

var priorities = map[slog.Level]journal.Priority{
	slog.LevelDebug: journal.PriDebug, slog.LevelInfo: journal.PriInfo,
	slog.LevelWarn: journal.PriWarning, slog.LevelError: journal.PriErr,
}

func (h journalHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return journalHandler{h.Handler.WithAttrs(attrs), slices.Concat(h.attrs, attrs)}
}

func (h journalHandler) Handle(ctx context.Context, r slog.Record) error {
	message, fields := r.Message, map[string]string{"SYSLOG_IDENTIFIER": "nfcsecd"}
	for _, a := range slices.AppendSeq(slices.Clone(h.attrs), r.Attrs) {
		message += fmt.Sprintf(" %s=%q", a.Key, a.Value)
		fields["NFCSEC_"+strings.ToUpper(a.Key)] = a.Value.String()
	}
	if journal.Send(message, priorities[r.Level], fields) != nil {
		return h.Handler.Handle(ctx, r)
	}
	return nil
}
