package provision

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
	"github.com/nfcsecd/nfcsecd/internal/base/text"
	"github.com/nfcsecd/nfcsecd/internal/trust/setupcode"
)

// errNoAnswer says that the user has chosen not to mend a failure.
var errNoAnswer = errors.New("nothing was typed")

// complete asks for what this board lacks.
func (s *setUp) complete(ctx context.Context, hello plan.Hello) error {
	given := s.settings
	if !hello.Settled && !hello.NetworkOnly {
		if err := s.findKeys(ctx); err != nil {
			return err
		}
	}
	givenNothing := given.HostName == "" && given.Country == "" && len(given.Keys) == 0
	wantsNetwork := given.HasNetwork() || !hello.Settled || givenNothing
	if !s.mayAsk || !wantsNetwork {
		return nil
	}
	if !given.HasNetwork() && hello.Cable {
		s.settings.Wired = agrees(ctx, "The board has a cable. Use the wired network?")
	}
	if s.settings.Wired {
		return nil
	}
	if hello.Country == "" && given.Country == "" {
		if err := s.askCountry(ctx); err != nil {
			return err
		}
	}
	if given.HasNetwork() {
		return nil
	}
	return s.chooseNetwork(ctx)
}

// questionFor returns what to ask the user after a failure, or nil.
func (s *setUp) questionFor(code plan.Code) func(context.Context) error {
	mayFixAddress := slices.Contains(s.board.Hello.Takes, "address") && (s.settings.LeavesAllToNetwork() || s.typed.address)
	switch {
	case !s.mayAsk:
		return nil
	case code == plan.NoPassword, code == plan.WrongPassword && s.typed.password:
		return s.askPassword
	case code == plan.NoIdentity, code == plan.WrongServer && s.typed.login:
		return s.askLogin
	case code == plan.NotSeen && s.typed.network:
		return s.chooseNetwork
	case code == plan.NoAddress && mayFixAddress:
		return s.askAddress
	}
	return nil
}

func (s *setUp) askLabel(ctx context.Context) error {
	return askUntilValid(ctx, "The board's setup label, or nothing if you have set it up before:", false, func(typed string) error {
		if strings.TrimSpace(typed) == "" {
			return nil
		}
		label, err := setupcode.ParseLabel(typed)
		if err == nil {
			s.label = &label
		}
		return err
	})
}

func (s *setUp) askCountry(ctx context.Context) error {
	return askUntilValid(ctx, "The country that the board is in, such as DE or US:", false, func(typed string) error {
		s.settings.Country = strings.ToUpper(strings.TrimSpace(typed))
		return plan.CheckCountry(cmp.Or(s.settings.Country, "?"))
	})
}

func (s *setUp) chooseNetwork(ctx context.Context) error {
	networks, err := s.board.Scan(ctx, s.settings.Country)
	if err != nil {
		return err
	}
	for i, n := range networks {
		fmt.Fprintf(os.Stderr, "%3d  %3d%%  %-11s %q\n", i+1, n.Strength, text.Clean(string(n.Security), 11), n.Name)
	}
	var chosen plan.Network
	err = askUntilValid(ctx, "The network's number, or its name:", false, func(typed string) error {
		if typed == "" {
			return errors.New("choose one, or press Ctrl-C")
		}
		chosen = pick(networks, typed)
		return plan.Settings{Network: chosen.Name}.Check()
	})
	if err != nil {
		return err
	}
	s.typed.network = true
	s.settings.Network = chosen.Name
	// What was typed for one network is never sent to another.
	s.settings.Password, s.settings.Enterprise = "", plan.Enterprise{}
	switch chosen.Security {
	case plan.WPA2, plan.WPA3:
		return s.askPassword(ctx)
	case plan.EAP:
		return s.askLogin(ctx)
	}
	return nil
}

// pick returns the network that has a number or a name. One that is not in the list may be hidden.
func pick(networks []plan.Network, typed string) plan.Network {
	number, err := strconv.Atoi(strings.TrimSpace(typed))
	if err == nil && number >= 1 && number <= len(networks) {
		return networks[number-1]
	}
	for _, n := range networks {
		if string(n.Name) == typed {
			return n
		}
	}
	return plan.Network{Name: []byte(typed)}
}

func (s *setUp) askPassword(ctx context.Context) error {
	s.typed.password = true
	question := fmt.Sprintf("The password of %q:", s.settings.Network)
	if s.settings.Identity != "" {
		question = fmt.Sprintf("The password of the user %q:", s.settings.Identity)
	}
	return askUntilValid(ctx, question, true, func(typed string) error {
		if typed == "" {
			return errors.New("type it, or press Ctrl-C")
		}
		s.settings.Password = plan.Password(typed)
		return s.settings.CheckPassword()
	})
}

// askLogin asks for all that a network with a login for each user needs.
func (s *setUp) askLogin(ctx context.Context) error {
	s.typed.login = true
	s.settings.Enterprise = plan.Enterprise{PAP: s.settings.PAP}
	return s.completeLogin(ctx)
}

// completeLogin asks for those parts of a login that are missing.
func (s *setUp) completeLogin(ctx context.Context) error {
	e := &s.settings.Enterprise
	questions := []struct {
		field *string
		text  string
		parse func(typed string) (string, error)
	}{
		{&e.Identity, "Your user name on that network:", func(typed string) (string, error) { return typed, plan.CheckIdentity(typed) }},
		{&e.CA, "The file with the certificate of that network's CA:", func(typed string) (string, error) { return readCA(besideFile(".", typed)) }},
		{&e.ServerName, "The name in the certificate of that network's server:", func(typed string) (string, error) { return typed, plan.CheckServerName(typed) }},
	}
	for _, q := range questions {
		if *q.field != "" {
			continue
		}
		err := askUntilValid(ctx, q.text, false, func(typed string) (err error) {
			*q.field, err = q.parse(strings.TrimSpace(typed))
			return err
		})
		if err != nil {
			return err
		}
	}
	if s.settings.Password != "" {
		return nil
	}
	return s.askPassword(ctx)
}

func (s *setUp) askAddress(ctx context.Context) error {
	s.typed.address = true
	s.settings.Addressing = plan.Addressing{}
	a := &s.settings.Addressing
	askList := func(question string, field *[]string) error {
		return askUntilValid(ctx, question, false, func(typed string) error {
			*field = strings.Fields(strings.ReplaceAll(typed, ",", " "))
			return a.Check()
		})
	}
	if err := askList("A fixed address, such as 192.168.1.20/24, or nothing to stop:", &a.Addresses); err != nil {
		return err
	}
	if len(a.Addresses) == 0 {
		return errNoAnswer
	}
	if err := askList("The gateway, or nothing:", &a.Gateways); err != nil {
		return err
	}
	return askList("The DNS servers, or nothing:", &a.DNS)
}
