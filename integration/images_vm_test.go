//go:build vm

package integration

import (
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/testrig/vmtest"
)

// forImages are the packages of a Debian 13. Each test takes out what its image lacks.
var forImages = []string{
	"systemd-sysv", "dbus", "udev", "mount", "e2fsprogs", "procps", "iproute2", "openssh-server", "openssl", "cloud-init",
	"network-manager", "wpasupplicant", "wireless-regdb", "hostapd", "dnsmasq-base", "iw",
}

func TestVMLongImageWithCloudInit(t *testing.T) { testImage(t, "image_cloud_init.sh") }
func TestVMLongImageReadOnly(t *testing.T)      { testImage(t, "image_read_only.sh") }
func TestVMLongImageWired(t *testing.T)         { testImage(t, "image_wired.sh") }

func testImage(t *testing.T, script string) {
	t.Parallel()
	var guest vmtest.Guest
	if !vmtest.InGuest() {
		addRecipe := func(w *world) {
			w.writeFile("read-only-recipe", w.fromDocs("docs/images.md", "a read-only root"), 0o644)
		}
		guest = prepareDebian(t, addRecipe, func() string { return vmtest.DebianCard(t, "trixie", forImages...) })
		guest.Cable = true
	}
	guest.Run(t, func(t *testing.T) { runSteps(t, "workshop.sh", script, "install_packages") })
}
