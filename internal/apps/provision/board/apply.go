package board

import (
	"cmp"
	"context"
	"fmt"
	"os"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
)

// readyRadio finds the Wi-Fi device, and switches it on once the board has a country.
func (b *board) readyRadio(ctx context.Context, country string, progress func(string)) error {
	if err := b.wifi.FindDevice(ctx); err != nil {
		return err
	}
	country = cmp.Or(country, b.current().Country, b.machine.Country())
	if country == "" {
		return plan.Fail(plan.NoCountry, "the board does not know its country, and may not use its radio without; give it with --country")
	}
	progress("switching the radio on for " + country)
	if err := b.machine.SetCountry(ctx, country); err != nil {
		return err
	}
	return b.wifi.SwitchOn(ctx)
}

// revertCountry undoes a country that was tried and not stored, since it may lack the working network's channel.
func (b *board) revertCountry(ctx context.Context) {
	if country := b.current().Country; country != "" {
		_ = b.machine.SetCountry(context.WithoutCancel(ctx), country) // It was taken before.
	}
}

func (b *board) scan(ctx context.Context, country string, progress func(string)) ([]plan.Network, error) {
	defer b.revertCountry(ctx)
	if err := b.readyRadio(ctx, country, progress); err != nil {
		return nil, err
	}
	progress("looking for networks")
	return b.wifi.Scan(ctx)
}

// apply tries the network first. Only once that works does the peer become the owner, and only then
// is anything stored. After a power cut, the owner's same command completes the rest.
func (b *board) apply(ctx context.Context, peer string, s plan.Settings, progress func(string)) (*plan.Result, error) {
	before := b.current()
	if !before.Settled && (len(s.Network) == 0 || len(s.Keys) == 0) {
		return nil, plan.Fail(plan.BadSettings, "the board is not set up yet, and needs a network and an ssh key; give --network and --ssh-key")
	}
	user, err := FindUser(os.DirFS(b.machine.Root), before.User)
	if err == nil {
		err = user.CheckLogin()
	}
	if err != nil {
		return nil, err
	}
	result := &plan.Result{User: user.Name}
	if result.Unpaired, err = b.joinAndClaim(ctx, peer, s, progress); err != nil {
		return nil, err
	}
	if err := b.openLogin(ctx, user, s, result, progress); err != nil {
		return nil, fmt.Errorf("the board is yours and has its network, but %w", err)
	}
	if b.wifi.FindDevice(ctx) == nil {
		result.Addresses = b.wifi.Addresses(ctx)
	}
	b.machine.Sync()
	return result, b.change(func(s *State) { s.Settled = true })
}

func (b *board) joinAndClaim(ctx context.Context, peer string, s plan.Settings, progress func(string)) (unpaired int, _ error) {
	defer b.revertCountry(ctx)
	if len(s.Network) == 0 && s.Country == "" {
		return 0, nil
	}
	if err := b.readyRadio(ctx, s.Country, progress); err != nil {
		return 0, err
	}
	keepCountry := func(state *State) { state.Country = cmp.Or(s.Country, state.Country, b.machine.Country()) }
	if len(s.Network) == 0 {
		return 0, b.change(keepCountry)
	}
	trial, err := b.wifi.Try(ctx, s, progress)
	if err != nil {
		return 0, err
	}
	if unpaired, err = b.claim(ctx, peer); err == nil {
		err = b.change(keepCountry)
	}
	if err != nil {
		trial.Undo(ctx)
		return 0, err
	}
	return unpaired, trial.Keep(ctx)
}

func (b *board) openLogin(ctx context.Context, user User, s plan.Settings, result *plan.Result, progress func(string)) (err error) {
	if s.HostName != "" {
		if err := b.setHostName(ctx, s.HostName); err != nil {
			return fmt.Errorf("its host name was not set: %w", err)
		}
	}
	result.HostName, _ = b.machine.HostName() // It is only shown.
	if len(s.Keys) > 0 {
		if err := user.setKeys(b.machine.Root, s.Keys); err != nil {
			return fmt.Errorf("the ssh keys were not stored: %w", err)
		}
	}
	progress("starting sshd")
	result.HostKey, err = b.machine.startSSH(ctx)
	if err != nil {
		return fmt.Errorf("sshd did not start: %w", err)
	}
	return nil
}
