package integration

import (
	"encoding/json"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/image"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
	"github.com/nfcsecd/nfcsecd/internal/trust/setupcode"
)

// newImage makes a root file system with all that prepare looks for, which was booted once.
func (w *world) newImage(name string) {
	w.launch(w.shell(`mkdir ` + name + `; cd ` + name + `
		mkdir -p etc/ssh usr/sbin usr/lib/firmware usr/lib/systemd/system var/lib/nfcsec
		touch etc/os-release etc/ssh/ssh_host_ed25519_key var/lib/nfcsec/pair-keys.json usr/sbin/{sshd,wpa_supplicant} usr/lib/firmware/regulatory.db \
			usr/lib/systemd/system/{nfcsecd,nfcsec-provision,NetworkManager}.service
		echo 0123456789abcdef0123456789abcdef >etc/machine-id
		echo 'pi:x:1000:1000::/home/pi:/bin/bash' >etc/passwd`)).succeeds()
}

type manifest struct{ ID, Label, Certificate string }

func (w *world) provision(args ...string) *program {
	return w.launch(exec.CommandContext(w.ctx, "nfcsec-provision", args...)).endInput()
}

func (w *world) prepare(args ...string) (m manifest) {
	w.Helper()
	w.must(json.Unmarshal([]byte(w.provision(append([]string{"prepare", "--json"}, args...)...).succeeds()), &m))
	return m
}

// changeImage runs a script in the folder image.
func (w *world) changeImage(script string) {
	w.Helper()
	w.launch(w.shell(`cd image; put() { mkdir -p "$(dirname "$1")"; printf "$2" >>"$1"; }; ` + script)).succeeds()
}

func TestPrepare(t *testing.T) {
	w := newWorld(t)
	w.provision("prepare", "nowhere").fails("name the folder at which the image is mounted")
	w.provision("prepare", ".").fails("is no root file system")
	w.newImage("image")
	w.provision("prepare", "image", "--user", "nobody").fails(`no user "nobody"`)
	w.provision("prepare", "image", "--key", "missing", "--name", "x").fails("the image is unchanged")
	w.launch(w.shell(`test -e image/etc/ssh/ssh_host_ed25519_key; ssh-keygen -q -t ed25519 -N '' -f owner`)).succeeds()

	first, second := w.prepare("image"), w.prepare("image", "--key", "owner", "--name", "sensor-7", "--draw", "label.svg")
	label, err := setupcode.ParseLabel(second.Label)
	if w.must(err); !label.Pins(second.ID) || label.Pins(first.ID) || first.Label[:24] == second.Label[:24] {
		t.Errorf("the two runs gave %v and %v", first, second)
	}
	w.launch(w.shell(`cd image; test ! -s etc/machine-id; test ! -e etc/ssh/ssh_host_ed25519_key; test ! -e var/lib/nfcsec/pair-keys.json
		test -L etc/systemd/system/multi-user.target.wants/nfcsec-provision.service
		test "$(stat -c %a var/lib/nfcsec-provision/setup-code)" = 600`)).succeeds()
	board := testrig.NewDevice(w.dir, "board", "--transport", "sim:"+w.path("air"), "--role", "target")
	board.StateDir = w.path("image/var/lib/nfcsec")
	w.must(board.Start(w.ctx))
	if fleets, _ := board.Client().Fleets(w.ctx); board.ID != second.ID || len(fleets) != 1 || fleets[0].Name != "sensor-7" || fleets[0].Allow != "none" {
		t.Errorf("the board is %s, in %+v", board.ID, fleets)
	}
	w.provision("prepare", "image").fails("an nfcsecd is using the image's identity")
	w.must(board.Stop())
	if scanned := w.launch(w.shell(`rsvg-convert -z 4 label.svg >label.png; zbarimg -q --raw --nodbus label.png`)).succeeds(); scanned != second.Label+"\n" {
		t.Errorf("the QR code reads %q", scanned)
	}
	w.must(os.Remove(w.path("image/usr/sbin/sshd")))
	w.provision("prepare", "image").fails("the image lacks openssh-server")
}

func TestPrepareWithoutASetupLabel(t *testing.T) {
	w := newWorld(t)
	w.newImage("image")
	w.provision("prepare", "image", "--no-label").fails("give --key and --name too")
	w.launch(w.shell(`ssh-keygen -q -t ed25519 -N '' -f fleet
		nfcsec-provision prepare image --key fleet --name door7 --draw label.svg; grep '>door7<' label.svg`)).succeeds()
	fingerprint := strings.Fields(w.launch(w.shell(`ssh-keygen -l -f fleet.pub`)).succeeds())[1]
	out := w.provision("prepare", "image", "--json", "--no-label", "--key", "fleet", "--name", "door7").succeeds()
	if strings.Contains(out, `"label"`) || !strings.Contains(out, `"name":"door7","fleet_key":"`+fingerprint+`"`) {
		t.Errorf("the manifest is %s", out)
	}
	w.launch(w.shell(`cd image/var/lib/nfcsec-provision; test ! -e setup-code; grep '"no_label": true' state.json`)).succeeds()
}

const (
	stockPi = `put etc/rpi-issue ''; put etc/nfcsec/nfcsecd.toml 'transport = "pn532:/dev/serial0"\n'; `
	// withData is a read-only root whose changes go to a data partition.
	withData = `mkdir -p data/{etc,var,home}; put etc/fstab '/dev/a / ext4 ro\n/data/var /var none bind\n/dev/b /data ext4 rw\n/data/home /home none bind\n'
		put etc/fstab 'overlay /etc overlay lowerdir=/etc,upperdir=/data/etc,workdir=/data/w\n'; `
)

func TestPrepareChangesNothingInAnImageThatCannotWork(t *testing.T) {
	for want, script := range map[string]string{
		"its /var/lib/nfcsec-provision is read-only": `put etc/fstab '/dev/a / ext4 defaults,ro 0 1\n'`,
		"its /home/pi/.ssh/authorized_keys is read":  withData + `sed -i /home/d etc/fstab`,
		"(the root has an overlay)":                  `put etc/overlayroot.conf 'overlayroot=""\noverlayroot="tmpfs"\n'`,
		"unless it has recurse=0":                    withData + `put boot/firmware/cmdline.txt 'overlayroot=tmpfs rootwait\n'`,
		"(it is a tmpfs)":                            `put etc/systemd/system/local-fs.target.wants/var.mount '[Mount]\nWhat=tmpfs\nWhere=/var\nType=tmpfs\n'`,
		"link /var/lib/nfcsec leads to nothing":      `rm -r var/lib/nfcsec; ln -s /data/nfcsec var/lib/nfcsec`,
		"boot partition, which is not there":         stockPi,
		"puts a console on the PN532's port":         `put etc/nfcsec/nfcsecd.toml 'transport = "pn532:/dev/ttyS2"\n'; put boot/extlinux/extlinux.conf 'append console=ttyS2,115200\n'`,
		"line 1":                                     `put etc/nfcsec/nfcsecd.toml 'transprot = "llcp"\n'`,
		"could not pair":                             `put etc/nfcsec/nfcsecd.toml 'plain = true\n'`,
		"the image lacks pcscd":                      `put etc/nfcsec/nfcsecd.toml 'transport = "pcsc"\n'`,
		"holds other files":                          `put etc/nfcsec/nfcsecd.toml 'state_dir = "/data"\n'; put data/photos ''`,
		"gives nfcsecd flags":                        `put etc/systemd/system/nfcsecd.service.d/a.conf '[Service]\nExecStart=\nExecStart=nfcsecd --state-dir /x\n'`,
		"has masked NetworkManager":                  `mkdir -p etc/systemd/system; ln -s /dev/null etc/systemd/system/NetworkManager.service`,
		"the image is in a fleet":                    `put var/lib/nfcsec/fleet.cert 'a certificate'`,
		"is a running system":                        `mkdir -p run/systemd/system`,
		"no user with ID 1000":                       `echo >etc/passwd; put usr/bin/cloud-init ''; put etc/cloud/cloud-init.disabled ''`,
	} {
		t.Run(want, func(t *testing.T) {
			w := newWorld(t)
			w.newImage("image")
			w.changeImage(script + "\ncp -a . ../before")
			w.provision("prepare", "image", "--draw", "label.svg").fails(want)
			w.launch(w.shell(`diff -r --no-dereference before image >&2; test ! -e label.svg`)).succeeds()
		})
	}
}

func TestPrepareMendsAnImage(t *testing.T) {
	for name, c := range map[string]struct{ before, after, says string }{
		"a stock Pi": {
			before: stockPi + `put boot/firmware/cmdline.txt 'console=serial0,115200 console=tty1 rootwait\n'; put boot/firmware/config.txt '[cm4]\notg_mode=1'`,
			after: `test "$(cat boot/firmware/cmdline.txt)" = 'console=tty1 rootwait'; grep -x otg_mode=1 boot/firmware/config.txt
				test "$(grep -B1 enable_uart boot/firmware/config.txt)" = $'[all]\nenable_uart=1'; grep PrivateDevices=no etc/systemd/system/nfcsecd.service.d/pn532.conf`,
		},
		"links to a data partition": {
			before: `mkdir -p data/{a,b}; rm -r var/lib/nfcsec; ln -s /data/a var/lib/nfcsec; ln -s ../../data/b var/lib/nfcsec-provision`,
			after: `test -L var/lib/nfcsec; test -L var/lib/nfcsec-provision; test -s data/a/identity.json; test -s data/b/setup-code
				grep -rx StateDirectory= etc/systemd/system/nfcsecd.service.d; grep -r ReadWritePaths=/data/b etc/systemd/system/nfcsec-provision.service.d`,
		},
		"a link that would lead out of the image": {
			before: `mkdir ../outside outside; put ../outside/mine ''; rm -r var/lib/nfcsec; ln -s ../../../outside var/lib/nfcsec`,
			after:  `test "$(ls ../outside)" = mine; test -s outside/identity.json`,
		},
		"a read-only root with a data partition": {
			before: withData + `put data/etc/ssh/ssh_host_rsa_key old`,
			after:  `test -s data/var/lib/nfcsec/identity.json; test ! -e var/lib/nfcsec-provision; test -z "$(find . -name 'ssh_host*')"`,
			says:   "make that partition from what is now in that folder",
		},
		"a state_dir": {
			before: `put etc/nfcsec/nfcsecd.toml 'state_dir = "/data/nfc"\n'`,
			after:  `test -s data/nfc/identity.json; grep -r ReadWritePaths=/data/nfc etc/systemd/system/nfcsecd.service.d`,
		},
		"a state folder that the daemon has owned": {
			before: `[ "$(id -u)" != 0 ] || chown 123:456 var/lib/nfcsec`,
			after:  `test "$(stat -c %u:%g var/lib/nfcsec/identity.json)" = "$(stat -c %u:%g var/lib/nfcsec)"`,
		},
		"a user of the first boot": {before: `echo >etc/passwd; put usr/bin/cloud-init ''`, says: "not in the image yet"},
		"no Wi-Fi software":        {before: `rm usr/sbin/wpa_supplicant`, says: "only with --wired"},
		"a home elsewhere": {
			before: `sed -i 's|/home/pi|/srv/pi|' etc/passwd; mkdir -p srv/pi`,
			after:  `grep -r ReadWritePaths=-/srv/pi etc/systemd/system/nfcsec-provision.service.d`,
		},
		"the usual sshd_config": {
			before: `put etc/ssh/sshd_config 'Include /etc/ssh/sshd_config.d/*.conf\nPasswordAuthentication yes\n'`,
			after:  `head -n 1 etc/ssh/sshd_config | grep Include; grep -r 'PasswordAuthentication no' etc/ssh/sshd_config.d`,
		},
		"an earlier drop-in and a Match": {
			before: `put etc/ssh/sshd_config 'Include sshd_config.d/*\nMatch User pi\nPasswordAuthentication yes\n'; put etc/ssh/sshd_config.d/00.conf 'PasswordAuthentication yes\n'`,
			after:  `test "$(head -n 3 etc/ssh/sshd_config | grep -c 'Authentication no') $(grep -c 'Authentication no' etc/ssh/sshd_config)" = '2 2'`,
			says:   "by a Match block",
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			w.newImage("image")
			w.changeImage(c.before)
			for range 2 { // A second run must add nothing twice.
				if _, said, err := w.provision("prepare", "image").wait(); err != nil || !strings.Contains(said, c.says) {
					t.Fatalf("got %v: %s", err, said)
				}
				w.changeImage("set -x; " + c.after)
			}
		})
	}
}

func TestPrepareOSTree(t *testing.T) {
	const deployment = "ostree/deploy/iot/deploy/0123abcd.0"
	w := newWorld(t)
	w.must(os.MkdirAll(w.path("ostree/deploy/iot/deploy"), 0o700))
	w.newImage(deployment)
	w.provision("prepare", ".").fails(deployment)
	w.prepare(deployment)
	w.launch(w.shell(`test -s ostree/deploy/iot/var/lib/nfcsec-provision/setup-code; test -s ` + deployment + `/etc/ssh/sshd_config.d/*`)).succeeds()
}

func TestPrepareEnablesTheServicesOfAVisit(t *testing.T) {
	const enabled = `test -e etc/nfcsec/reserve-visit-names; test "$(ls etc/systemd/system/*.wants | grep -c nfcsec-serve@)" = `
	w := newWorld(t)
	w.newImage("image")
	w.changeImage(`put usr/lib/systemd/system/nfcsec-serve@.service ''; mkdir usr/lib/systemd/system/nfcsec-serve@ssh.service.d`)
	w.prepare("image")
	w.changeImage(enabled + "3")
	w.prepare("image", "--no-visits")
	w.changeImage(enabled + "0")
}

func TestPrepareWritesThePackagesSerialDropIn(t *testing.T) {
	settings := func(unit string) []string {
		return slices.DeleteFunc(strings.Split(unit, "\n"), func(line string) bool { return line == "" || line[0] == '#' })
	}
	packaged, err := os.ReadFile("../systemd/pn532.conf")
	if got, want := settings(image.SerialDropIn), settings(string(packaged)); err != nil || !slices.Equal(got, want) {
		t.Errorf("got %q, want %q (%v)", got, want, err)
	}
}
