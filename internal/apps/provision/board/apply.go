package board

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"os"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/login"
	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
	"github.com/nfcsecd/nfcsecd/internal/base/durable"
)

// readyRadio finds the Wi-Fi device, and switches it on once the board has a country.
func (b *board) readyRadio(ctx context.Context, country string, progress func(string)) error {
	if err := b.network.CheckRadio(ctx); err != nil {
		return err
	}
	country = cmp.Or(country, b.current().Country, b.machine.Radio.Country())
	if country == "" {
		return plan.Fail(plan.NoCountry, "the board does not know its country, and may not use its radio without; give it with --country")
	}
	progress("switching the radio on for " + country)
	if err := b.network.SetCountry(ctx, country); err != nil {
		return err
	}
	return b.network.SwitchOn(ctx)
}

// revertCountry undoes a country that was tried and not stored, since it may lack the working network's channel.
func (b *board) revertCountry(ctx context.Context) {
	_ = b.restoreCountry(context.WithoutCancel(ctx)) // It was taken before.
}

// restoreCountry fails until the Wi-Fi driver has been loaded.
func (b *board) restoreCountry(ctx context.Context) error {
	country := b.current().Country
	if country == "" {
		return nil
	}
	return b.network.SetCountry(ctx, country)
}

func (b *board) scan(ctx context.Context, country string, progress func(string)) ([]plan.Network, error) {
	defer b.revertCountry(ctx)
	if err := b.readyRadio(ctx, country, progress); err != nil {
		return nil, err
	}
	progress("looking for networks")
	return b.network.Scan(ctx)
}

// A setUp is a request to apply settings, while it is carried out.
type setUp struct {
	*board
	plan.Request
	peer        string
	networkOnly bool // the peer may set nothing else, and never becomes the owner
	progress    func(string)

	addresses []netip.Addr // the board's, once the network is set
	inMemory  []string     // the paths whose changes a restart would lose
	result    plan.Result
}

// warn tells the user at once, since an older laptop shows only the progress.
func (s *setUp) warn(code plan.Code, message string) {
	s.progress(message)
	s.result.Warnings = append(s.result.Warnings, plan.Warning{Code: code, Message: message})
}

// apply tries the network first. Only once that works does the peer become the owner, and only then
// is a setting stored. After a power cut, the owner's same command completes the rest.
func (s *setUp) apply(ctx context.Context) (*plan.Result, error) {
	if err := durable.Rehearse(s.machine.path(StateFile), s.current().Encode()); err != nil {
		return nil, fmt.Errorf("%w (%w)", plan.ErrCannotStore, err)
	}
	apply := s.applyAll
	if s.networkOnly {
		apply = s.applyNetwork
	}
	if err := apply(ctx); err != nil {
		return nil, err
	}
	s.warnOfMemory()
	for _, address := range s.addresses {
		s.result.Addresses = append(s.result.Addresses, address.String())
	}
	return &s.result, nil
}

func (s *setUp) applyNetwork(ctx context.Context) error {
	if !s.HasNetwork() && s.Country == "" {
		return plan.Fail(plan.BadSettings, "there is nothing to set; give --network, --wired or --country")
	}
	_ = s.cleanUp(ctx) // The next owner is told of the logins that are left.
	return s.joinAndClaim(ctx)
}

func (s *setUp) applyAll(ctx context.Context) error {
	before := s.current()
	lacksNetwork := !s.HasNetwork() && !before.HasNetwork
	if !before.Settled && (lacksNetwork || len(s.Keys) == 0) {
		return plan.Fail(plan.BadSettings, "the board is not set up yet, and needs a network and an ssh key; give --network or --wired, and --ssh-key")
	}
	if err := s.takeTime(); err != nil {
		return err
	}
	account, err := s.findAccount(before.User)
	if err != nil {
		return plan.Fail(plan.NoLogin, err.Error())
	}
	s.result.User = account.Name
	if err := s.cleanUp(ctx); err != nil {
		s.result.WaysIn = []string{fmt.Sprintf("what the last reset could not remove (%.500s)", err)}
	}
	if err := s.joinAndClaim(ctx); err != nil {
		return err
	}
	if err := s.nameAndOpen(ctx, account); err != nil {
		return fmt.Errorf("the board has its network, but %w", err)
	}
	if before.EarlierOwners > 0 && !before.Settled {
		s.result.WaysIn = append(s.result.WaysIn, account.OtherWaysIn()...)
	}
	s.machine.Sync()
	return s.change(func(state *State) { state.Settled = true })
}

func (s *setUp) findAccount(name string) (login.Account, error) {
	root := os.DirFS(s.machine.Root)
	user, err := login.FindUser(root, name)
	if err != nil {
		return login.Account{}, err
	}
	return login.Account{User: user, Root: s.machine.Root}, user.CheckLogin(root, s.machine.Clock.Now())
}

// usesRadio is false for a wired network, so that one settings file with a country fits every board.
func (s *setUp) usesRadio() bool { return len(s.Network) > 0 || s.Country != "" && !s.Wired }

func (s *setUp) joinAndClaim(ctx context.Context) error {
	if s.usesRadio() {
		defer s.revertCountry(ctx)
		if err := s.readyRadio(ctx, s.Country, s.progress); err != nil {
			return err
		}
	}
	step := s.commit
	if s.HasNetwork() {
		step = s.tryAndCommit
	}
	if err := step(ctx); err != nil {
		return err
	}
	s.addresses = s.network.Addresses(ctx, s.Wired)
	return nil
}

func (s *setUp) tryAndCommit(ctx context.Context) error {
	trial, err := s.network.Try(ctx, s.Settings, s.progress)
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
	s.needsToLast("/etc/NetworkManager/system-connections")
	if len(s.Addresses) > 0 && len(s.Gateways) == 0 {
		s.warn(plan.Unchecked, "with no gateway, the board cannot tell whether the fixed address fits this network")
	}
	return s.change(func(state *State) { state.HasNetwork = true })
}

// commit stores the owner and the country, if the peer still has its rights after the network's long steps.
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
		if s.usesRadio() {
			state.Country = s.network.Country()
		}
	})
}

func (s *setUp) nameAndOpen(ctx context.Context, account login.Account) error {
	if s.HostName != "" {
		if err := s.setHostName(ctx); err != nil {
			return err
		}
	}
	s.result.HostName, _ = s.machine.HostName() // It is only shown.
	return s.openLogin(ctx, account)
}
