package wifi

import (
	"context"
	"fmt"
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

// Country returns the kernel's, or "" if it has none.
func Country() string {
	if country, _ := askKernel(unix.NL80211_CMD_GET_REG, 0, ""); plan.CheckCountry(country) == nil {
		return country
	}
	return ""
}

// SetCountry gives the kernel a country until the board restarts. NetworkManager has no call for it.
func SetCountry(ctx context.Context, country string) error {
	if Country() == country {
		return nil
	}
	if _, err := askKernel(unix.NL80211_CMD_REQ_SET_REG, netlink.Acknowledge, country); err != nil {
		return plan.Fail(plan.NoCountry, fmt.Sprintf("the board's kernel did not take the country %s: %v", country, err))
	}
	taken, err := await(ctx, countryTimeout, func() (bool, error) { return Country() == country, nil })
	if err == nil && !taken {
		return plan.Fail(plan.NoCountry, fmt.Sprintf("the board has no radio rules for the country %s; check the code, and that the image has wireless-regdb", country))
	}
	return err
}
