# Upgrading and removing the .deb and the .rpm.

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

# The daemon's two adapters touch, so it is its own peer. The first release's expose exits when its
# daemon stops, so it runs in a unit that restarts it. Today's must outlast an upgrade by itself.
step_upgrade_from_releases() {
	for old in release/*/nfcsecd_0.0.0_amd64.deb; do
		upgrade_from "$old"
	done
}

upgrade_from() {
	dpkg --purge nfcsecd
	rm -r /var/lib/nfcsec
	dpkg -i "$1"
	nfcsec id >id
	nfcsec trust "$(cat id)" --label old-friend
	systemctl start ssh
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
}
