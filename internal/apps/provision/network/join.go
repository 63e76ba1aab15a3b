package network

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/godbus/dbus/v5"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
)

const (
	joinTimeout = 90 * time.Second

	// Why a device has failed.
	reasonNoSecrets     = 7
	reasonNoCarrier     = 40
	reasonNotFound      = 53
	reasonNewActivation = 60
)

// A joining is what the signals have shown of one activation. A device says why it failed only for a moment.
type joining struct {
	*Trial
	reached uint32 // the furthest state
	login   loginWatch
}

// join activates the trial's profile, and waits until the device has an address.
func (t *Trial) join(ctx context.Context) error {
	bus := t.manager.bus
	devicesChanges := []dbus.MatchOption{
		dbus.WithMatchSender(busName), dbus.WithMatchObjectPath(t.device.path),
		dbus.WithMatchInterface(deviceInterface), dbus.WithMatchMember("StateChanged"),
	}
	for _, match := range [][]dbus.MatchOption{devicesChanges, supplicantsChanges, supplicantsLogins} {
		if err := bus.AddMatchSignal(match...); err != nil {
			return err
		}
		defer func() { _ = bus.RemoveMatchSignal(match...) }()
	}
	signals := make(chan *dbus.Signal, 256)
	bus.Signal(signals)
	defer bus.RemoveSignal(signals)
	if err := t.manager.activate(ctx, t.path, t.device); err != nil {
		return err
	}
	j := joining{Trial: t}
	giveUp := time.After(joinTimeout)
	for {
		select {
		case signal := <-signals:
			over, err := j.follow(ctx, signal)
			if over {
				return err
			}
		case <-giveUp:
			return j.explain(0)
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// follow reports whether a signal ends the activation, and if so how.
func (j *joining) follow(ctx context.Context, signal *dbus.Signal) (over bool, _ error) {
	if signal == nil {
		return true, errors.New("the board's system bus has stopped; restart the board")
	}
	if signal.Path != j.device.path {
		err := j.followSupplicant(ctx, signal)
		return err != nil, err
	}
	var state, before, reason uint32
	if dbus.Store(signal.Body, &state, &before, &reason) != nil {
		return false, nil //nolint:nilerr // It is another signal.
	}
	isUnderWay := state > stateDisconnected && state < stateActivated
	switch {
	case j.reached == 0 && (!isUnderWay || reason == reasonNewActivation): // The earlier network is being left.
	case state == stateActivated && j.manager.profileInUse(ctx, j.device) == j.path:
		return true, nil
	case !isUnderWay:
		return true, j.explain(reason)
	case state > j.reached:
		j.reached = state
		if state == stateIPConfig {
			j.progress("joined; waiting for an address")
		}
	}
	return false, nil
}

// followSupplicant returns the failures of which only wpa_supplicant tells.
func (j *joining) followSupplicant(ctx context.Context, signal *dbus.Signal) error {
	switch {
	case j.reached == 0 || j.settings.Wired:
		return nil
	case j.settings.Identity != "":
		return j.login.follow(signal, j.name(), j.settings.Enterprise)
	case refusesProof(signal) && j.manager.offersWPA3(ctx, j.device, j.settings.Network):
		return j.explain(reasonNoSecrets)
	}
	return nil
}

const supplicant = "fi.w1.wpa_supplicant1"

// NetworkManager reports a wrong WPA3 password as a network that it cannot find.
var supplicantsChanges = []dbus.MatchOption{
	dbus.WithMatchSender(supplicant), dbus.WithMatchInterface("org.freedesktop.DBus.Properties"), dbus.WithMatchArg(0, supplicant+".Interface"),
}

func refusesProof(signal *dbus.Signal) bool {
	const unspecified, challengeFailed = 1, 15 // IEEE 802.11's status codes; access points use either
	var changed properties
	if dbus.Store(signal.Body, new(string), &changed, new([]string)) != nil {
		return false
	}
	status := value[int32](changed, "AuthStatusCode")
	return status == unspecified || status == challengeFailed
}

func (j *joining) explain(reason uint32) error {
	fail := func(code plan.Code, format string) error { return plan.Fail(code, fmt.Sprintf(format, j.name())) }
	switch {
	case reason == reasonNoCarrier:
		return fail(plan.NoCable, "the board lost its link to %s; check the cable")
	case j.reached >= stateIPConfig && len(j.settings.Addresses) > 0:
		return j.addressInUse()
	case j.reached >= stateIPConfig:
		return fail(plan.NoAddress, "the board joined %s, but was given no address; check that network's DHCP server, or give --address")
	case reason == reasonNoSecrets && j.settings.Identity != "":
		return fail(plan.Failed, "the server of %s did not finish the login, and gave no reason; check its log")
	case reason == reasonNoSecrets:
		return fail(plan.WrongPassword, "%s did not take the password; check it")
	case reason == reasonNotFound:
		return fail(plan.NotSeen, "%s stopped answering; move the board closer and, if it has WPA3, check the password")
	}
	return plan.Fail(plan.Failed, fmt.Sprintf("%s did not admit the board (NetworkManager's reason %d); check its log and its list of allowed devices", j.name(), reason))
}
