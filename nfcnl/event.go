package nfcnl

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// EventKind says what an [Event] reports.
type EventKind uint8

// The kinds of event, with the fields that each sets besides Device.
const (
	DeviceAdded           EventKind = unix.NFC_EVENT_DEVICE_ADDED
	DeviceRemoved         EventKind = unix.NFC_EVENT_DEVICE_REMOVED
	TargetsFound          EventKind = unix.NFC_EVENT_TARGETS_FOUND
	TargetLost            EventKind = unix.NFC_EVENT_TARGET_LOST // Target
	LinkUp                EventKind = unix.NFC_CMD_DEP_LINK_UP   // Mode; Target, for an initiator
	LinkDown              EventKind = unix.NFC_CMD_DEP_LINK_DOWN
	TargetModeActivated   EventKind = unix.NFC_EVENT_TM_ACTIVATED
	TargetModeDeactivated EventKind = unix.NFC_EVENT_TM_DEACTIVATED
	LookupResult          EventKind = unix.NFC_EVENT_LLC_SDRES // Services
)

var kindNames = map[EventKind]string{
	DeviceAdded:           "device added",
	DeviceRemoved:         "device removed",
	TargetsFound:          "targets found",
	TargetLost:            "target lost",
	LinkUp:                "link up",
	LinkDown:              "link down",
	TargetModeActivated:   "target mode activated",
	TargetModeDeactivated: "target mode deactivated",
	LookupResult:          "lookup result",
}

func (k EventKind) String() string {
	if name, ok := kindNames[k]; ok {
		return name
	}
	return fmt.Sprintf("event %d", uint8(k))
}

// Event is something that happened to an adapter.
type Event struct {
	Kind     EventKind
	Device   uint32
	Mode     Mode
	Target   uint32
	Services []Service
}

func parseEvent(kind EventKind, data []byte) (Event, error) {
	// This one event names its adapter instead of giving the index.
	identifier := uint16(unix.NFC_ATTR_DEVICE_INDEX)
	if kind == TargetLost {
		identifier = unix.NFC_ATTR_DEVICE_NAME
	}

	e := Event{Kind: kind}
	err := decode(data, func(ad *netlink.AttributeDecoder) {
		switch ad.Type() {
		case unix.NFC_ATTR_DEVICE_INDEX:
			e.Device = ad.Uint32()
		case unix.NFC_ATTR_DEVICE_NAME:
			if kind == TargetLost {
				ad.Do(func(name []byte) (err error) {
					e.Device, err = parseName(strings.TrimRight(string(name), "\x00"))
					return err
				})
			}
		case unix.NFC_ATTR_RF_MODE:
			e.Mode = parseMode(ad.Uint8())
		case unix.NFC_ATTR_TARGET_INDEX:
			e.Target = ad.Uint32()
		case unix.NFC_ATTR_LLC_SDP:
			ad.Do(func(list []byte) (err error) {
				e.Services, err = parseServices(list)
				return err
			})
		}
	}, identifier)
	return e, err
}

// parseName returns the index of the adapter with the given name.
func parseName(name string) (uint32, error) {
	digits, ok := strings.CutPrefix(name, namePrefix)
	index, err := strconv.ParseUint(digits, 10, 32)
	if !ok || err != nil {
		return 0, fmt.Errorf("adapter name %q is not %s and a number", name, namePrefix)
	}
	return uint32(index), nil
}
