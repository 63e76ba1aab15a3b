# The installed service: its clients, rights, reloads, adapters and sandbox.
BUS="org.nfcsec.Daemon1"
MANAGER="$BUS /org/nfcsec org.nfcsec.Manager1"
ADAPTER="$BUS /org/nfcsec/nfc0 org.nfcsec.Adapter1"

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

# link_nfc0_as_target makes nfc1 the initiator, until the daemon restarts.
link_nfc0_as_target() {
	busctl set-property $ADAPTER Powered b false
	await '"state":"off"'
	busctl set-property $ADAPTER Role s target
	busctl set-property $ADAPTER Powered b true
	await '"role":"target","state":"linked"'
}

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
	link_nfc0_as_target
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

# With the shipped policy, a user at the desktop pairs after an administrator's password.
step_password() {
	groupadd -f sudo
	usermod -aG sudo,nfcsec desk
	echo desk:secret | chpasswd
	peer=$(printf %064d 7)
	at_desk() { systemd-run -q --wait --pipe --uid desk -p PAMName=runuser-l -E XDG_SEAT=seat0 -E XDG_VTNR=1 -E XDG_SESSION_TYPE=tty python3 /srv/files/system/desktop.py "$@" </dev/null; }
	fails 'may not do this' at_desk secret busctl --allow-interactive-authorization=no call $MANAGER Trust ss "$peer" bus
	fails 'may not do this' at_desk wrong busctl call $MANAGER Trust ss "$peer" bus
	at_desk secret busctl call $MANAGER Trust ss "$peer" bus | grep Password
	at_desk secret nfcsec unpair bus | grep 'unpaired'
	gpasswd -d desk nfcsec
}

# The manual's drop-in gives the socket the rights of the bus.
step_open_socket() {
	mkdir -p /etc/systemd/system/nfcsecd.socket.d
	sed -n '/^\[Socket\]/,/^SocketMode/p' /usr/share/doc/nfcsecd/docs/service.md >/etc/systemd/system/nfcsecd.socket.d/open.conf
	restart() { systemctl daemon-reload && systemctl stop nfcsecd.service && systemctl restart nfcsecd.socket && await '"peers":\[{.*},{'; }
	restart
	fails 'may not do this' as stranger nfcsec status
	systemd-run -q --wait --pipe --uid desk -p PAMName=runuser-l -E XDG_SEAT=seat0 -E XDG_VTNR=1 -E XDG_SESSION_TYPE=tty nfcsec id </dev/null | cmp id
	rm -r /etc/systemd/system/nfcsecd.socket.d
	restart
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

# This blocks the initiator, which the kernel leaves running. nfcsim does not survive the block of a
# linked target, so that is tested on the readers below.
step_rfkill() {
	link_nfc0_as_target
	interrupt block "$(cat /sys/class/nfc/nfc1/rfkill*/index)" '"state":"blocked"'
}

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

# The drop-in admits a kind of port that it does not name, and no other kind of device.
step_other_ports() {
	opens() { systemd-run -q --wait --pipe -p DevicePolicy=closed -p "$(grep ^DeviceAllow /usr/share/nfcsecd/pn532.conf)" sh -c "exec 3<>$1" 2>&1; }
	major=$(awk '$2 == "ttyS" {print $1}' /proc/devices)
	mknod /dev/ttyS9 c "$major" 67
	opens /dev/ttyS9
	fails 'not permitted' opens /dev/kmsg
	rm /dev/ttyS9
}

# The sandboxed service reaches pcscd, and a card on Debian's virtual reader.
step_pcscd() {
	sudo() { "$@"; }
	systemctl start pcscd.socket
	nfcsec doctor | grep 'config lacks it; put the line transport = \["llcp", "pcsc"\]'
	cp /etc/nfcsec/nfcsecd.toml saved.toml
	echo 'transport = ["llcp", "pcsc"]' >/etc/nfcsec/nfcsecd.toml
	systemctl disable --now pcscd.socket pcscd.service
	systemctl restart nfcsecd
	await 'pcscd is not running'
	cure=$(fails 'run: sudo systemctl enable' nfcsec doctor)
	eval "${cure#*run: }"
	await '"name":"pcsc0","role":"initiator","state":"polling"'
	nfcsec doctor
	busctl get-property $BUS /org/nfcsec/pcsc0_1 org.nfcsec.Adapter1 State | grep polling
	python3 -S system/card.py &
	await 'another kind of card'
	kill $!
	step_security
	cp saved.toml /etc/nfcsec/nfcsecd.toml
	systemctl restart nfcsecd
}

# This Debian's pcscd does not ask polkit, so its two actions are declared here, as later ones do.
step_pcscd_rule() {
	action() { echo "<action id=\"org.debian.pcsc-lite.$1\"><defaults><allow_any>no</allow_any><allow_inactive>no</allow_inactive><allow_active>yes</allow_active></defaults></action>"; }
	echo "<policyconfig>$(action access_pcsc)$(action access_card)</policyconfig>" >/usr/share/polkit-1/actions/test.policy
	systemctl restart polkit
	for id in access_pcsc access_card; do
		pkcheck --action-id org.debian.pcsc-lite.$id --process "$(main_pid)"
		fails 'Not authorized' as member sh -c "pkcheck --action-id org.debian.pcsc-lite.$id --process \$\$"
	done
}

step_unload() { rmmod nfcsim; }

# The test has plugged in two emulated readers.
step_readers() {
	await '"peers":\[{.*},{'
	interrupt block nfc '"state":"blocked".*"state":"blocked"'
}
