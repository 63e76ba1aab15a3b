package doctor

import (
	"encoding/xml"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/nfcsecd/nfcsecd/internal/link/pcscd"
)

// A ccidDevice is a USB device of the smart card class.
type ccidDevice struct {
	id      string // such as "072f:2303"
	product string
}

// contactlessCCIDs lists the devices whose names say that they are contactless, and that no
// driver of the kernel knows.
func (e *examination) contactlessCCIDs() (found []ccidDevice) {
	const smartCardClass = "0b"
	for _, file := range e.glob("sys/bus/usb/devices/*:*/bInterfaceClass") {
		dir, _, _ := strings.Cut(file, ":")
		device := ccidDevice{id: e.read(dir+"/idVendor") + ":" + e.read(dir+"/idProduct"), product: e.read(dir + "/product")}
		name := fmt.Sprintf("%s %s [%s]", e.read(dir+"/manufacturer"), device.product, e.read(path.Dir(file)+"/interface"))
		isContactless := e.read(file) == smartCardClass && pcscd.KindOf(name) == pcscd.Contactless
		if isContactless && usbDrivers[device.id] == "" && !slices.Contains(found, device) {
			found = append(found, device)
		}
	}
	return found
}

// checkCCIDDrivers reports whether a contactless reader is missing from the lists of pcscd's
// drivers. pcscd ignores such a reader, and says nothing.
func (e *examination) checkCCIDDrivers() (lacksDriver bool) {
	var listed []string
	for _, file := range e.glob("usr/lib*/pcsc/drivers/*/Contents/Info.plist") {
		listed = append(listed, usbIDsIn(e.read(file))...)
	}
	for _, device := range e.contactlessCCIDs() {
		if len(listed) == 0 || slices.Contains(listed, device.id) {
			continue
		}
		needed := "a newer one"
		if strings.Contains(device.product, "ACR1552") {
			needed = "1.5.3 or newer, which Debian has from release 13"
		}
		what := fmt.Sprintf("the installed libccid is too old for the reader %q (USB ID %s); install %s", device.product, device.id, needed)
		e.noteUnused("reader", what, readHardwareDoc)
		lacksDriver = true
	}
	return lacksDriver
}

// usbIDsIn reads a driver's Info.plist, in which each key is followed by its value. Two
// arrays of the same length give the vendors and the products.
func usbIDsIn(plist string) (ids []string) {
	var file struct {
		Dict struct {
			Entries []struct {
				Text    string   `xml:",chardata"`
				Strings []string `xml:"string"`
			} `xml:",any"`
		} `xml:"dict"`
	}
	if xml.Unmarshal([]byte(plist), &file) != nil {
		return nil
	}
	arrays, key := map[string][]string{}, ""
	for _, entry := range file.Dict.Entries {
		arrays[key] = entry.Strings
		key = entry.Text
	}
	vendors, products := arrays["ifdVendorID"], arrays["ifdProductID"]
	for i := range min(len(vendors), len(products)) {
		id := strings.ToLower(vendors[i] + ":" + products[i])
		ids = append(ids, strings.ReplaceAll(id, "0x", ""))
	}
	return ids
}
