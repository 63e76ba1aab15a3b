package board

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	units "github.com/coreos/go-systemd/v22/dbus"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/login"
	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
	"github.com/nfcsecd/nfcsecd/internal/base/durable"
	"github.com/nfcsecd/nfcsecd/internal/trust/setupcode"
	"github.com/nfcsecd/nfcsecd/socket"
)

// stayInFleets is the content of ResetFile for a reset that was asked for by certificate.
const stayInFleets = "stay in fleets\n"

var errResetUnderWay = errors.New("the board has not completed its reset, and keeps trying; check that its card has room")

// keepsFleets reports whether a reset leaves the board in its fleets. Only a fleet can set up a board
// that has no setup label.
func (s State) keepsFleets(byCertificate bool) bool { return byCertificate || s.NoLabel }

// PreviewReset says what a reset would leave. It fails if nobody could set the board up afterwards.
func (m Machine) PreviewReset(ctx context.Context, daemon socket.Client, byCertificate bool) (*plan.Preview, error) {
	state, code, err := m.load()
	if err != nil {
		return nil, err
	}
	fleets, err := fleetKeys(ctx, daemon)
	if err != nil {
		return nil, err
	}
	if state.NoLabel && len(fleets) == 0 {
		return nil, errors.New("the board has no setup label and is in no fleet, so nobody could set it up after a reset; run nfcsec fleet join on it first")
	}
	preview := &plan.Preview{NoLabel: state.NoLabel, WaysIn: login.LastingWaysIn(m.Root)}
	if state.keepsFleets(byCertificate) {
		preview.FleetsKept = fleets
	} else {
		preview.FleetsLeft = fleets
	}
	id, err := daemon.ID(ctx)
	if err != nil || state.NoLabel || state.LabelPins == id {
		return preview, err
	}
	parsed, err := setupcode.Parse(code)
	if err != nil {
		return nil, fmt.Errorf("/%s is damaged, so nobody could set the board up after a reset; write its card again", CodeFile)
	}
	preview.Label = setupcode.NewLabel(parsed, id).Text()
	return preview, nil
}

// reset removes all that an owner has given the board. The identity stays, since the setup label pins it.
// Once ResetFile is stored, the reset goes on until it is complete, through any power cut.
func (b *board) reset(ctx context.Context, byCertificate bool) error {
	if _, err := b.machine.PreviewReset(ctx, b.daemon, byCertificate); err != nil {
		return err
	}
	var terms []byte
	if byCertificate {
		terms = []byte(stayInFleets)
	}
	if err := durable.WriteFile(b.machine.path(ResetFile), terms); err != nil {
		return fmt.Errorf("nothing was reset, since the board cannot write (%w); check its card", err)
	}
	leftOver, err := b.finishReset(ctx)
	if err != nil {
		b.keepTrying(b.resumeReset)
		return fmt.Errorf("%w: %w", errResetUnderWay, err)
	}
	if leftOver != nil {
		return fmt.Errorf("%w: %w", plan.ErrUnclean, leftOver)
	}
	return nil
}

// resumeReset finishes the reset that ResetFile asks for.
func (b *board) resumeReset(ctx context.Context) error {
	if !b.machine.Has(ResetFile) { // An earlier try has removed the file, and only then failed.
		b.startPairing()
		return nil
	}
	_, err := b.finishReset(ctx)
	if err != nil {
		b.log.Warn("reset not complete", "error", err)
	}
	return err
}

// finishReset may be repeated. A login or a network that cannot be removed is only left over: it
// must not keep the board from its next owner.
func (b *board) finishReset(ctx context.Context) (leftOver, err error) {
	terms, err := os.ReadFile(b.machine.path(ResetFile))
	if err != nil {
		return nil, err
	}
	leftOver = b.removeAccess(ctx)
	if _, err := b.excludeOthers(ctx, ""); err != nil {
		return nil, err
	}
	if !b.current().keepsFleets(string(terms) == stayInFleets) {
		if err := b.daemon.LeaveFleets(ctx); err != nil {
			return nil, err
		}
	}
	b.machine.Sync()
	if err := b.change(func(s *State) { *s = s.afterReset(leftOver != nil) }); err != nil {
		return nil, err
	}
	if err := durable.Remove(b.machine.path(ResetFile)); err != nil {
		return nil, err
	}
	b.log.Info("reset")
	b.startPairing()
	return leftOver, nil
}

// removeAccess removes the logins and the networks, as far as it can.
func (b *board) removeAccess(ctx context.Context) error {
	sshErr := b.machine.closeSSH(ctx, b.current())
	networkErr := b.network.ForgetAll(ctx)
	err := errors.Join(sshErr, networkErr)
	if err != nil {
		b.log.Warn("the reset leaves something", "error", err)
	}
	return err
}

// cleanUp tries again to remove what the last reset has left over, and returns what is still left.
func (b *board) cleanUp(ctx context.Context) error {
	if !b.current().Unclean {
		return nil
	}
	if err := b.removeAccess(ctx); err != nil {
		return err
	}
	b.machine.Sync()
	return b.change(func(s *State) { s.Unclean = false })
}

// Reset has the service reset the machine, and waits for that. The work is the service's,
// since the caller's own network is about to go.
func (m Machine) Reset(ctx context.Context) error {
	if err := durable.WriteFile(m.path(ResetFile), []byte{}); err != nil {
		return err
	}
	err := m.withSystemd(func(s *units.Conn) error { return awaitJob(ctx, Unit, s.RestartUnitContext) })
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	for delay := retryDelay; m.Has(ResetFile); delay.Sleep(ctx) {
		if ctx.Err() != nil {
			return fmt.Errorf("the reset is not complete yet; see journalctl -u %s", Unit)
		}
	}
	state, _, err := m.load()
	if state.Unclean {
		return fmt.Errorf("%w; see journalctl -u %s", plan.ErrUnclean, Unit)
	}
	return err
}
