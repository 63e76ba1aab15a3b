package nfcnl

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/mdlayher/genetlink"
	"github.com/mdlayher/genetlink/genltest"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// fakeKernel returns a client whose commands go to serve.
func fakeKernel(t *testing.T, serve genltest.Func) *Client {
	t.Helper()
	groups := attrs(func(ae *netlink.AttributeEncoder) {
		ae.Bytes(1, attrs(func(ae *netlink.AttributeEncoder) {
			ae.String(unix.CTRL_ATTR_MCAST_GRP_NAME, unix.NFC_GENL_MCAST_EVENT_NAME)
			ae.Uint32(unix.CTRL_ATTR_MCAST_GRP_ID, 5)
		}))
	})
	c, err := newClient(genltest.Dial(func(req genetlink.Message, outer netlink.Message) ([]genetlink.Message, error) {
		if outer.Header.Type != unix.GENL_ID_CTRL {
			return serve(req, outer)
		}
		return []genetlink.Message{{Data: attrs(func(ae *netlink.AttributeEncoder) {
			ae.Uint16(unix.CTRL_ATTR_FAMILY_ID, 30)
			ae.Bytes(unix.CTRL_ATTR_MCAST_GROUPS, groups)
		})}}, nil
	}))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { c.Close() })
	return c
}

func refuse(errno unix.Errno) genltest.Func {
	return func(genetlink.Message, netlink.Message) ([]genetlink.Message, error) {
		return nil, genltest.Error(int(errno))
	}
}

func attrs(fill func(*netlink.AttributeEncoder)) []byte {
	ae := netlink.NewAttributeEncoder()
	fill(ae)
	data, err := ae.Encode()
	if err != nil {
		panic(err)
	}
	return data
}

func TestNoFamily(t *testing.T) {
	conn := genltest.Dial(refuse(unix.ENOENT))
	defer conn.Close()
	if _, err := newClient(conn); !errors.Is(err, ErrUnavailable) || !errors.Is(err, unix.ENOENT) {
		t.Errorf("got %v, want ErrUnavailable and ENOENT", err)
	}
}

func TestErrorsMatchSentinelAndErrno(t *testing.T) {
	for errno, want := range map[unix.Errno]error{
		unix.ENODEV: ErrNoDevice, unix.EBUSY: ErrBusy, unix.EALREADY: ErrAlready, unix.ERFKILL: ErrBlocked,
		unix.ENOLINK: ErrNoLink, unix.EPERM: os.ErrPermission, unix.EIO: unix.EIO,
	} {
		err := fakeKernel(t, refuse(errno)).PowerOn(3)
		if !errors.Is(err, want) || !errors.Is(err, errno) || !strings.HasPrefix(err.Error(), "power on nfc3: ") {
			t.Errorf("%v became %q, want %q", errno, err, want)
		}
	}
	c := fakeKernel(t, refuse(unix.EINVAL))
	if stop, other := c.StopPoll(0), c.LinkDown(0); !errors.Is(stop, ErrAlready) || errors.Is(other, ErrAlready) {
		t.Errorf("EINVAL means ErrAlready for StopPoll alone; got %q and %q", stop, other)
	}
}

func TestBadInputNeverReachesKernel(t *testing.T) {
	c := fakeKernel(t, func(req genetlink.Message, _ netlink.Message) ([]genetlink.Message, error) {
		t.Errorf("command %d was sent", req.Header.Command)
		return nil, genltest.Error(int(unix.EIO))
	})
	for i, tc := range []struct {
		err  error
		want string
	}{
		{c.SetParams(0, Params{}), "<nil>"},
		{c.SetParams(0, Params{LinkTimeout: time.Millisecond}), "use 10ms to 2.55s"},
		{c.SetParams(0, Params{LinkTimeout: 2551 * time.Millisecond}), "use 10ms to 2.55s"},
		{c.SetParams(0, Params{ReceiveWindow: 16}), "use 1 to 15"},
		{c.SetParams(0, Params{ReceiveWindow: -1}), "use 1 to 15"},
		{c.SetParams(0, Params{MIU: 127}), "use 128 to 2175"},
		{c.SetParams(0, Params{MIU: 2176}), "use 128 to 2175"},
		{c.StartPoll(0, 0, 0), "no protocol"},
		{c.Lookup(0), "at least one"},
		{c.Lookup(0, "a", ""), "is empty"},
		{c.Lookup(0, "a\x00b"), "zero byte"},
		{c.Lookup(0, strings.Repeat("a", 126)), "holds 128"},
	} {
		if !strings.Contains(fmt.Sprint(tc.err), tc.want) {
			t.Errorf("case %d: got %v, want %q", i, tc.err, tc.want)
		}
	}
}

func TestSetParamsSendsOnlyWhatIsSet(t *testing.T) {
	var got []byte
	c := fakeKernel(t, func(req genetlink.Message, _ netlink.Message) ([]genetlink.Message, error) {
		got = req.Data
		return []genetlink.Message{{}}, nil
	})
	if err := c.SetParams(2, Params{LinkTimeout: 101 * time.Millisecond, MIU: 128}); err != nil {
		t.Fatal(err)
	}
	want := attrs(func(ae *netlink.AttributeEncoder) {
		ae.Uint32(unix.NFC_ATTR_DEVICE_INDEX, 2)
		ae.Uint8(unix.NFC_ATTR_LLC_PARAM_LTO, 11)
		ae.Uint16(unix.NFC_ATTR_LLC_PARAM_MIUX, 0)
	})
	if diff := cmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}
}

func TestTargets(t *testing.T) {
	c := fakeKernel(t, func(genetlink.Message, netlink.Message) ([]genetlink.Message, error) {
		return []genetlink.Message{{Data: attrs(func(ae *netlink.AttributeEncoder) {
			ae.Uint32(unix.NFC_ATTR_TARGET_INDEX, 9)
			ae.Uint32(unix.NFC_ATTR_PROTOCOLS, unix.NFC_PROTO_MIFARE_MASK|1<<20)
			ae.Uint16(unix.NFC_ATTR_TARGET_SENS_RES, 0x44)
			ae.Uint8(unix.NFC_ATTR_TARGET_SEL_RES, 0x40)
			ae.Bytes(unix.NFC_ATTR_TARGET_NFCID1, []byte{1, 2, 3, 4})
		})}}, nil
	})
	got, err := c.Targets(0)
	want := []Target{{Index: 9, Protocols: ProtocolMIFARE | 1<<20, SensRes: 0x44, SelRes: 0x40, NFCID1: []byte{1, 2, 3, 4}}}
	if diff := cmp.Diff(want, got); err != nil || diff != "" {
		t.Fatal(err, diff)
	}
	if names := got[0].Protocols.String(); names != "mifare,0x100000" {
		t.Errorf("protocols print as %q", names)
	}
}
