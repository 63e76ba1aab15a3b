package laptop

import (
	"context"
	"errors"
	"fmt"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
	"github.com/nfcsecd/nfcsecd/socket"
)

// Scan returns the networks that the board sees. The country may be empty.
func (b *Board) Scan(ctx context.Context, country string) ([]plan.Network, error) {
	last, err := b.request(ctx, plan.Request{Action: plan.Scan, Settings: plan.Settings{Country: country}})
	return last.Networks, err
}

// Apply gives the board settings, and returns its verdict.
func (b *Board) Apply(ctx context.Context, settings plan.Settings) (*plan.Result, error) {
	if err := settings.CheckTaken(b.Hello); err != nil {
		return nil, err
	}
	last, err := b.request(ctx, plan.Request{Action: plan.Apply, Settings: settings})
	if err != nil {
		return nil, err
	}
	if last.Result == nil {
		return nil, errors.New("the board gave no result; upgrade nfcsec-provision on it")
	}
	return last.Result, nil
}

// Rename makes a new board's host name its label on this device, unless the name is empty.
func (b *Board) Rename(ctx context.Context, hostName string) {
	if hostName == "" {
		return
	}
	_, err := b.Client.SetLabel(ctx, b.Peer.ID, hostName)
	if err != nil && len(b.Hello.Fleets) == 0 {
		b.Say("the board keeps its earlier name on this device, since " + err.Error())
	}
}

// SayWhoElse tells the user who has had a way into a board that is set up, or still has one.
func (b *Board) SayWhoElse(result *plan.Result) {
	if result.Unpaired > 0 {
		b.Say(fmt.Sprintf("other devices had paired with the board before you, and have been removed: %d", result.Unpaired))
	}
	for _, way := range result.WaysIn {
		b.Say("an earlier owner may still get in by " + way)
	}
	for _, fleetKey := range b.Hello.Fleets {
		b.Say(fmt.Sprintf("the board is in the fleet of %s, whose members keep what their certificates allow", fleetKey))
	}
}

// PreviewReset fails if the board would refuse the reset.
func (b *Board) PreviewReset(ctx context.Context) (*plan.Preview, error) {
	last, err := b.request(ctx, plan.Request{Action: plan.PreviewReset})
	// A board that has an owner finds this request bad only if it does not know the action.
	if err != nil && b.Hello.Owned && plan.FailureOf(err).Code == plan.BadSettings {
		unknown := "the ssh keys of other accounts, and sshd's settings, since the board's nfcsec-provision is older"
		return &plan.Preview{WaysIn: []string{unknown}, FleetsLeft: b.Hello.Fleets}, nil
	}
	if err == nil && last.Preview == nil {
		return nil, errors.New("the board does not say what a reset would leave; upgrade nfcsec-provision on it")
	}
	return last.Preview, err
}

// Reset returns nil once the board has forgotten its owner.
func (b *Board) Reset(ctx context.Context) error {
	before := b.Hello
	_, err := b.request(ctx, plan.Request{Action: plan.Reset})
	// If the devices part before the verdict, the board has forgotten this device and its owner.
	ownerIsGone := before.Owned && !b.Hello.Owned && !b.Hello.Trusted
	switch {
	case !ownerIsGone:
		return err
	case b.Hello.Unclean:
		return plan.ErrUnclean
	}
	return nil
}

// FailureOf gives an error its code, and the advice that the client keeps out of its messages.
func FailureOf(err error) *plan.Failure {
	f := plan.FailureOf(err)
	if refusal, ok := errors.AsType[*socket.Error](err); ok {
		f.Code = plan.Code(refusal.Code)
	} else if errors.Is(err, socket.ErrNoDaemon) {
		f.Code = plan.Code(socket.ErrNoDaemon)
	}
	if advice, _ := errors.AsType[fault.Advice](err); advice != "" {
		f.Message += "; " + string(advice)
	}
	return f
}
