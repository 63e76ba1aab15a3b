# Each step runs as root in the booted Debian, in this order, and must exit 0.
cd /srv/files
BUS="org.nfcsec.Daemon1"
MANAGER="$BUS /org/nfcsec org.nfcsec.Manager1"
ADAPTER="$BUS /org/nfcsec/nfc0 org.nfcsec.Adapter1"

as() { setpriv --reuid "$1" --regid "$1" --init-groups "${@:2}"; }
main_pid() { systemctl show -P MainPID nfcsecd; }

# await waits until the daemon's status matches a pattern. The deadline is the test's.
await() { python3 -S -c '
import re, socket, sys
s = socket.socket(socket.AF_UNIX); s.connect("/run/nfcsec/nfcsec.sock"); s.sendall(b"STATUS watch\n")
sys.exit(not any(re.search(sys.argv[1], line) for line in s.makefile()))' "$1"; }

# fails requires a command to fail and say a text.
fails() {
	if said=$("${@:2}" 2>&1); then echo "it succeeded: $said"; return 1; fi
	grep -- "$1" <<<"$said" || { echo "it said: $said"; return 1; }
}

# greets runs a client of the service "notes".
greets() {
	echo welcome | nfcsec -q listen notes >heard &
	await '"services":\["notes"'
	[ "$("$@")" = welcome ]
	wait $!
	[ "$(cat heard)" = hello ]
}

# interrupt runs a command in the middle of a transfer, which must go on afterwards.
interrupt() {
	before=$(main_pid)
	head -c 60000 /dev/urandom >sent
	nfcsec -q listen bulk </dev/null >received &
	listener=$!
	await '"services":\["bulk"'
	nfcsec -q connect bulk <sent &
	await '"channels":\[{.*},{'
	"$@"
	wait $!
	wait $listener
	cmp sent received
	greets sh -c 'echo hello | nfcsec -q connect notes'
	[ "$(main_pid)" = "$before" ]
}

step_install() {
	until [ -S /run/systemd/private ]; do sleep 0.2; done
	systemctl is-system-running --wait || systemctl --failed
	depmod 2>/dev/null
	dpkg -i nfcsecd_*_amd64.deb
	systemctl is-active nfcsecd.service
	nfcsec id >id
	for user in member other stranger desk; do useradd $user; done
	usermod -aG nfcsec member
	usermod -aG nfcsec other
	await '"peers":\[{.*},{'
	nfcsec doctor
	[ "$(ps_field Uid) $(ps_field CapEff)" = "$(id -u nfcsec) 0000000000001000" ]
	journalctl -u nfcsecd NFCSEC_ADAPTER=nfc1 | grep 'peer linked'
	[ "$(systemctl show -P WatchdogUSec nfcsecd)" = 1min ]
}
ps_field() { awk "/^$1:/ {print \$2}" "/proc/$(main_pid)/status"; }

step_examples() {
	greets as member ./example-go
	greets as member ./example-c
	greets as member examples/python/socket_connect.py
	greets as member examples/python/dbus_connect.py
	coproc setpriv --reuid member --regid member --init-groups examples/python/dbus_serve.py
	read -r _ <&"${COPROC[0]}"
	[ "$(as member examples/python/dbus_connect.py)" = welcome ]
	kill "$COPROC_PID"
	await '"services":\[\]'
	systemctl show -P StatusText nfcsecd | grep 'nfc0 linked, nfc1 linked'
}

step_busctl() {
	as member busctl call $MANAGER GetSecret 'sa{sv}' key 1 adapter s nfc0 >first &
	as member busctl call $MANAGER GetSecret 'sa{sv}' key 1 adapter s nfc1 >second
	wait $!
	grep '^aya{sv} 32 ' first
	[ "$(cut -d' ' -f-34 first)" = "$(cut -d' ' -f-34 second)" ]
	busctl tree $BUS | grep /org/nfcsec/nfc1/peer
	busctl set-property $ADAPTER Powered b false
	await '"state":"off"'
	busctl set-property $ADAPTER Role s target
	busctl set-property $ADAPTER Powered b true
	await '"role":"target","state":"linked"'
}

step_rights() {
	fails 'join the group nfcsec' as stranger nfcsec connect notes
	fails 'usermod -aG nfcsec' as stranger nfcsec doctor
	fails org.nfcsec.Error.Denied as stranger examples/python/dbus_connect.py
	fails 'may not do this; run it as root' as member busctl set-property $ADAPTER Powered b false
	fails 'may not do this; run it as root' as member nfcsec monitor
	fails 'may not do this; run it as root' as member nfcsec trust "$(cat id)"
	fails 'Permission denied' as member cat /var/lib/nfcsec/identity.json

	# An active local login needs no group.
	login() { systemd-run -q --wait --pipe --uid desk -p PAMName=runuser-l -E XDG_SEAT=seat0 -E XDG_VTNR=1 -E XDG_SESSION_TYPE=tty "$@"; }
	greets login /srv/files/examples/python/dbus_connect.py </dev/null

	sleep infinity | as member nfcsec -q listen mine &
	await '"services":\["mine"'
	sleep infinity | as member nfcsec -q connect mine &
	await '"channels":\[{.*},{'
	channel=/org/nfcsec/$(nfcsec status --json | grep -o -m1 'nfc./peer[0-9]*/channel[0-9]*')
	fails "another user's" as other busctl call $BUS "$channel" org.nfcsec.Channel1 Close
	as member busctl call $BUS "$channel" org.nfcsec.Channel1 Close
	await '"channels":\[\]'
	kill $(jobs -p)

	echo 'polkit.addRule(function(a, s) { if (a.id == "org.nfcsec.monitor" && s.user == "other") return "yes"; });' >/etc/polkit-1/rules.d/test.rules
	systemctl restart polkit
	as other nfcsec monitor | grep -m1 'SCH ENC'
}

step_reload() {
	printf 'name = "renamed"\n[reserve]\nconsole = "member"\n' >/etc/nfcsec/nfcsecd.toml
	systemctl reload nfcsecd
	await '"label":"renamed"'
	fails reserved as other nfcsec listen console
	fails timeout as member nfcsec listen console --timeout 1ms
	echo 'nmae = "x"' >/etc/nfcsec/nfcsecd.toml
	fails failed systemctl reload nfcsecd
	await '"label":"renamed"'
	: >/etc/nfcsec/nfcsecd.toml
}

# block blocks some adapters, and unblocks them once the daemon shows a pattern.
block() {
	rfkill block "$1"
	await "$2"
	fails 'rfkill unblock nfc' nfcsec doctor
	rfkill unblock "$1"
}

# nfc1 is the initiator, which the kernel leaves running. nfcsim does not survive the block of a
# linked target, so that is tested on the readers below.
step_rfkill() { interrupt block "$(cat /sys/class/nfc/nfc1/rfkill*/index)" '"state":"blocked"'; }

step_replug() {
	replug() {
		rmmod nfcsim
		await '"adapters":\[\]'
		modprobe nfcsim
	}
	interrupt replug
}

step_no_module() {
	systemctl stop nfcsecd.service
	rmmod nfcsim nfc_digital nfc
	systemctl start nfcsecd.service
	systemctl is-active nfcsecd.service
	fails 'nfc module is not loaded' nfcsec doctor
	modprobe nfcsim
	await '"peers":\[{'
}

step_activation() {
	systemctl stop nfcsecd.service
	nfcsec id | cmp id
	systemctl stop nfcsecd.service nfcsecd.socket
	busctl get-property $MANAGER ID | grep -f id
}

step_security() {
	systemd-analyze security --threshold=18 nfcsecd.service | tail -n 1
	[ "${PIPESTATUS[0]}" = 0 ]
}

# Nothing is wired to ttyS3, so this shows only how far the service gets with it.
step_serial_port() {
	cp /etc/nfcsec/nfcsecd.toml saved.toml
	echo 'transport = "pn532:/dev/ttyS3"' >/etc/nfcsec/nfcsecd.toml
	chgrp dialout /dev/ttyS3 && chmod 660 /dev/ttyS3
	systemctl restart nfcsecd
	await '"state":"absent"'
	cure=$(fails 'run: sudo install' nfcsec doctor)
	sudo() { "$@"; }
	eval "${cure#*run: }"
	await 'is not a working serial port|does not answer'
	step_security
	rm -r /etc/systemd/system/nfcsecd.service.d
	cp saved.toml /etc/nfcsec/nfcsecd.toml
	systemctl daemon-reload
	systemctl restart nfcsecd
}

# The service becomes a blank device on nfc0, and a second daemon on nfc1 is the laptop. The
# guest has no Wi-Fi, so a script that knows one network stands in for nmcli.
step_provision() {
	cp /etc/nfcsec/nfcsecd.toml saved.toml
	echo 'adapter = "nfc0"' >/etc/nfcsec/nfcsecd.toml
	useradd -m -p '*' admin
	cat >/usr/local/bin/nmcli <<-'END'
		#!/bin/sh
		[ "$2" = reload ] || [ "$(grep -cxF -e 'ssid=72;111;109;101;' -e 'psk=correct\shorse' /etc/NetworkManager/system-connections/nfcsec-trial.nmconnection)" = 2 ]
	END
	chmod +x /usr/local/bin/nmcli
	label=$(examples/provision/install /)
	systemctl daemon-reload
	systemctl restart nfcsecd
	systemctl start ssh multi-user.target

	mkdir /run/laptop
	cd /run/laptop
	systemd-run -q -u laptop -p Type=notify nfcsecd --config /dev/null --bus none --adapter nfc1 --socket /run/laptop/sock --state-dir /run/laptop/state
	export NFCSEC_SOCKET=/run/laptop/sock
	ssh-keygen -q -t ed25519 -N '' -f id_ed25519
	fails not-paired nfcsec send --timeout 1m id_ed25519.pub
	tr A-Z- 'a-z ' <<<"$label" | nfcsec pair --code-file - --label sensor
	printf 'Home\ncorrect hose\n' >wifi.txt
	fails 'on the peer, the files were stored, but nfcsec-apply-settings failed: cannot join "Home"; check its name and password' \
		nfcsec send --peer sensor --timeout 1m wifi.txt id_ed25519.pub
	printf 'Home\r\ncorrect horse\r\n' >wifi.txt
	nfcsec send --peer sensor --timeout 1m wifi.txt id_ed25519.pub
	[ "$(ssh -i id_ed25519 -o BatchMode=yes -o StrictHostKeyChecking=no -o ProxyCommand='nfcsec -q connect ssh --peer %h' admin@sensor id -un)" = admin ]
	unset NFCSEC_SOCKET

	await '"channels":\[\]'
	[ "$(stat -c %a /etc/NetworkManager/system-connections/*)" = 600 ]
	[ -z "$(ls -A /run/nfcsec-settings)" ]
	fails 'No such file' cat /etc/nfcsec/setup-code
	journalctl --sync
	[ "$(journalctl | grep -ciE "$label|correct.ho|channel broke \(")" = 0 ]

	systemctl disable --now nfcsec-pair nfcsec-settings nfcsec-ssh
	systemctl stop laptop
	cp /srv/files/saved.toml /etc/nfcsec/nfcsecd.toml
	systemctl restart nfcsecd
}

step_upgrade_and_remove() {
	nfcsec trust "$(cat id)"
	before=$(main_pid)
	dpkg -i nfcsecd_*_amd64.deb
	[ "$(main_pid)" != "$before" ]
	nfcsec id | cmp id
	dpkg --purge nfcsecd
	fails inactive systemctl is-active nfcsecd.service
	dpkg -i nfcsecd_*_amd64.deb
	nfcsec id | cmp id
	nfcsec peers | grep -f id
}

# The daemon's two adapters touch, so it is its own peer. The release's expose exits when its
# daemon stops, so it runs in a unit that restarts it. Today's must outlast an upgrade by itself.
step_upgrade_from_release() {
	dpkg --purge nfcsecd
	rm -r /var/lib/nfcsec
	dpkg -i release/nfcsecd_0.0.0_amd64.deb
	nfcsec id >id
	nfcsec trust "$(cat id)" --label old-friend
	systemd-run -q -u exposed -p Restart=always nfcsec expose ssh 22
	reaches_ssh() {
		await '"services":\["ssh"'
		[ "$(echo bye | nfcsec -q connect ssh --peer old-friend 2>/dev/null | head -c 4)" = SSH- ]
	}
	reaches_ssh
	dpkg -i nfcsecd_*_amd64.deb
	nfcsec id | cmp id
	reaches_ssh
	exposed=$(systemctl show -P MainPID exposed)
	dpkg -i nfcsecd_*_amd64.deb
	reaches_ssh
	[ "$(systemctl show -P MainPID exposed)" = "$exposed" ]
	systemctl stop exposed
}

# Debian's rpm runs the scripts as any other would. Its presets enable every unit.
step_rpm() {
	dpkg --purge nfcsecd
	rpm -i --nodeps today.rpm
	systemctl is-enabled nfcsecd.socket
	systemctl start nfcsecd
	before=$(main_pid)
	rpm -U --nodeps --replacepkgs today.rpm
	[ "$(main_pid)" != "$before" ]
	nfcsec id | cmp id
	rpm -e nfcsecd
	fails inactive systemctl is-active nfcsecd.service
	dpkg -i nfcsecd_*_amd64.deb
}

step_unload() { rmmod nfcsim; }

# The test has plugged in two emulated readers.
step_readers() {
	await '"peers":\[{.*},{'
	interrupt block nfc '"state":"blocked".*"state":"blocked"'
}
