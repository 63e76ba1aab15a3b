package standalone

import "testing"

func TestFlagsAreGivenOnlyIfTheyNeedNoQuotes(t *testing.T) {
	for _, c := range []struct {
		device Device
		flags  string
		plain  bool
	}{
		{Device{}, "", true},
		{Device{transports: []string{"pcsc", "pn532:/dev/ttyUSB0,baud=115200"}, stateDir: "/tmp/a"}, " --transport pcsc --transport pn532:/dev/ttyUSB0,baud=115200 --state-dir /tmp/a", true},
		{Device{transports: []string{"pcsc:ACR 1252"}}, "", false},
		{Device{transports: []string{"pcsc"}, stateDir: "/tmp/it's"}, "", false},
		{Device{transports: []string{"pcsc"}, stateDir: "/tmp/%h"}, "", false},
	} {
		if flags, plain := c.device.Flags(); flags != c.flags || plain != c.plain {
			t.Errorf("%+v gave %q and %v", c.device, flags, plain)
		}
	}
}
