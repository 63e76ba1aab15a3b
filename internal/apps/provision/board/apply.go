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

// A setUp is a request to apply settings, while it is carried out.
type setUp struct {
	*board
	plan.Request
	peer        string
	networkOnly bool // the peer may set nothing else, and never becomes the owner
	progress    func(string)

	result plan.Result
}

// apply tries the network first. Only once that works does the peer become the owner, and only then
// is anything stored. After a power cut, the owner's same command completes the rest.
func (s *setUp) apply(ctx context.Context) (*plan.Result, error) {
	apply := s.applyAll
	if s.networkOnly {
		apply = s.applyNetwork
	}
	if err := apply(ctx); err != nil {
		return nil, err
	}
	if s.wifi.FindDevice(ctx) == nil {
		s.result.Addresses = s.wifi.Addresses(ctx)
	}
	return &s.result, nil
}

func (s *setUp) applyNetwork(ctx context.Context) error {
	if len(s.Network) == 0 && s.Country == "" {
		return plan.Fail(plan.BadSettings, "there is nothing to set; give --network or --country")
	}
	_ = s.cleanUp(ctx) // The next owner is told of the logins that are left.
	return s.joinAndClaim(ctx)
}

func (s *setUp) applyAll(ctx context.Context) error {
	before := s.current()
	lacksNetwork := len(s.Network) == 0 && !before.HasNetwork
	if !before.Settled && (lacksNetwork || len(s.Keys) == 0) {
		return plan.Fail(plan.BadSettings, "the board is not set up yet, and needs a network and an ssh key; give --network and --ssh-key")
	}
	user, err := FindUser(os.DirFS(s.machine.Root), before.User)
	if err != nil {
		return err
	}
	if err := user.CheckLogin(); err != nil {
		return err
	}
	s.result.User = user.Name
	if err := s.cleanUp(ctx); err != nil {
		s.result.WaysIn = []string{fmt.Sprintf("what the last reset could not remove (%.500s)", err)}
	}
	if err := s.joinAndClaim(ctx); err != nil {
		return err
	}
	if err := s.openLogin(ctx, user); err != nil {
		return fmt.Errorf("the board has its network, but %w", err)
	}
	if before.EarlierOwners > 0 && !before.Settled {
		s.result.WaysIn = append(s.result.WaysIn, s.machine.otherWaysIn(user)...)
	}
	s.machine.Sync()
	return s.change(func(state *State) { state.Settled = true })
}

func (s *setUp) joinAndClaim(ctx context.Context) error {
	defer s.revertCountry(ctx)
	if len(s.Network) > 0 || s.Country != "" {
		if err := s.readyRadio(ctx, s.Country, s.progress); err != nil {
			return err
		}
	}
	if len(s.Network) == 0 {
		return s.commit(ctx)
	}
	trial, err := s.wifi.Try(ctx, s.Settings, s.progress)
	if err != nil {
		return err
	}
	if err := s.commit(ctx); err != nil {
		trial.Undo(ctx)
		return err
	}
	if err := trial.Keep(ctx); err != nil {
		return err
	}
	return s.change(func(state *State) { state.HasNetwork = true })
}

// commit stores the owner and the country, if the peer still has its rights after the radio's long steps.
func (s *setUp) commit(ctx context.Context) error {
	_, err := s.authorise(ctx, s.peer, s.Request)
	if err != nil {
		return err
	}
	if !s.networkOnly {
		s.result.Unpaired, err = s.claim(ctx, s.peer)
		if err != nil {
			return err
		}
	}
	return s.change(func(state *State) {
		state.Unclean = false // A later try would remove what this peer sets.
		if len(s.Network) > 0 || s.Country != "" {
			state.Country = cmp.Or(s.Country, state.Country, s.machine.Country())
		}
	})
}

func (s *setUp) openLogin(ctx context.Context, user User) (err error) {
	if s.HostName != "" {
		if err := s.setHostName(ctx, s.HostName); err != nil {
			return fmt.Errorf("its host name was not set: %w", err)
		}
	}
	s.result.HostName, _ = s.machine.HostName() // It is only shown.
	if len(s.Keys) > 0 {
		if err := s.storeKeys(ctx, user); err != nil {
			return fmt.Errorf("the ssh keys were not stored: %w", err)
		}
	}
	s.progress("starting sshd")
	s.result.HostKey, err = s.machine.startSSH(ctx)
	if err != nil {
		return fmt.Errorf("sshd did not start: %w", err)
	}
	return nil
}

// storeKeys checks the peer's rights once more, since a login outlasts every revocation.
func (s *setUp) storeKeys(ctx context.Context, user User) error {
	if _, err := s.authorise(ctx, s.peer, s.Request); err != nil {
		return err
	}
	return user.setKeys(s.machine.Root, s.Keys)
}
