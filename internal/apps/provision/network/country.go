package network

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/mdlayher/genetlink"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
)

const countryTimeout = 5 * time.Second

// askKernel sends one request to nl80211, and returns the country in its answer, if any.
func askKernel(command uint8, flags netlink.HeaderFlags, country string) (string, error) {
	conn, err := genetlink.Dial(nil)
	if err != nil {
		return "", err
	}
	defer conn.Close()
	family, err := conn.GetFamily(unix.NL80211_GENL_NAME)
	if err != nil {
		return "", err
	}
	attributes := netlink.NewAttributeEncoder()
	if country != "" {
		attributes.String(unix.NL80211_ATTR_REG_ALPHA2, country)
	}
	data, _ := attributes.Encode() // Two letters always fit.
	answers, err := conn.Execute(genetlink.Message{Header: genetlink.Header{Command: command, Version: family.Version}, Data: data}, family.ID, netlink.Request|flags)
	if err != nil || len(answers) == 0 || country != "" {
		return "", err
	}
	decoder, err := netlink.NewAttributeDecoder(answers[0].Data)
	for err == nil && decoder.Next() {
		if decoder.Type() == unix.NL80211_ATTR_REG_ALPHA2 {
			return decoder.String(), nil
		}
	}
	return "", err
}

// A Radio is the kernel's part of Wi-Fi, for which NetworkManager has no calls.
type Radio struct {
	// Country returns the one whose rules the radio follows, or "".
	Country func() string
	// AskForCountry asks for another until the board restarts. The kernel does not say whether it obeys.
	AskForCountry func(country string) error
	// IsMixed reports whether the radio follows the rules that two countries share. The kernel then
	// ignores every request, until no Wi-Fi device is in use.
	IsMixed func() bool
}

// KernelRadio returns that of the machine on which the program runs.
func KernelRadio() Radio {
	return Radio{
		Country: func() string {
			country, _ := askKernel(unix.NL80211_CMD_GET_REG, 0, "") // A kernel without Wi-Fi has none.
			if plan.CheckCountry(country) != nil {
				return ""
			}
			return country
		},
		AskForCountry: func(country string) error {
			_, err := askKernel(unix.NL80211_CMD_REQ_SET_REG, netlink.Acknowledge, country)
			return err
		},
		IsMixed: func() bool {
			const intersection = "98"
			country, _ := askKernel(unix.NL80211_CMD_GET_REG, 0, "")
			return country == intersection
		},
	}
}

// SetCountry gives the radio a country until the board restarts. While the board is joined to an
// access point that announces a country, the kernel follows that access point instead.
func (m *Manager) SetCountry(ctx context.Context, country string) error {
	m.country = country
	// The request is repeated, since the kernel lets go of an access point's country only some time after the link.
	settled, err := await(ctx, countryTimeout, func() (bool, error) {
		if m.Radio.Country() == country {
			return true, nil
		}
		if err := m.Radio.AskForCountry(country); err != nil {
			return false, plan.Fail(plan.NoCountry, fmt.Sprintf("the board's kernel did not take the country %s: %v", country, err))
		}
		return m.Radio.Country() == country || m.isOnWiFi(ctx), nil
	})
	if err == nil && !settled && !m.Radio.IsMixed() {
		return plan.Fail(plan.NoCountry, fmt.Sprintf("the board has no radio rules for the country %s; check the code, and that the image has wireless-regdb", country))
	}
	return err
}

// Country returns the last that SetCountry was given.
func (m *Manager) Country() string { return m.country }

func (m *Manager) isOnWiFi(ctx context.Context) bool {
	all, _ := m.devices(ctx, deviceTypeWiFi) // Without NetworkManager nothing is joined.
	return slices.ContainsFunc(all, func(d device) bool { return d.state > stateDisconnected })
}

// leaveForeignRules leaves the present network if its access point has given the radio another
// country, whose rules may lack a channel of the board's own.
func (m *Manager) leaveForeignRules(ctx context.Context, radio device) (left bool, _ error) {
	if m.Radio.Country() == m.country || m.profileInUse(ctx, radio) == "" {
		return false, nil
	}
	if err := m.call(ctx, radio.path, deviceInterface+".Disconnect").Err; err != nil {
		return false, err
	}
	_, err := await(ctx, readyTimeout, func() (bool, error) { return !m.isOnWiFi(ctx), nil })
	if err != nil {
		return true, err
	}
	return true, m.SetCountry(ctx, m.country)
}
