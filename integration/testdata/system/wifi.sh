# What provision.sh and the demo share. The guest is the board, on nfc0 and one simulated radio. Further
# daemons on nfc1 are laptops. The other radio has the access points, in a network namespace of its
# own, so an ssh client there can reach the board only over Wi-Fi.
ODD_NAME=$' "a";\\\t\'ü📶 '
ODD_PASSWORD=$' p"q\';\\n\t📶 $x '
WPA3_PASSWORD=$'sae "horse"; \\ 📶'
HEX_KEY=$(printf 'c0FFee%.0s' {1..11} | head -c 64)

hex() { printf %s "$1" | od -An -v -tx1 | tr -d ' \n'; }
in_air() { ip netns exec air "$@"; }

# eventually waits until a command succeeds. The deadline is the test's.
eventually() { until "$@" >/dev/null 2>&1; do sleep 0.5; done; } 2>/dev/null

# make_board gives the guest the traits of a stock Raspberry Pi OS, and prepares it.
make_board() {
	dpkg -i nfcsec-provision_*_amd64.deb
	echo 'adapter = "nfc0"' >/etc/nfcsec/nfcsecd.toml
	printf '127.0.0.1\tlocalhost\n127.0.1.1\traspberrypi\n' >/etc/hosts
	useradd -m -p '*' -s /bin/bash admin
	systemctl disable --now ssh
	nmcli radio wifi off
	systemctl stop nfcsecd.socket nfcsecd.service
	cp /etc/machine-id machine-id
	umount /etc/machine-id || true
	echo y | nfcsec-provision prepare / --user admin --json "$@" >manifest
	cp machine-id /etc/machine-id # A board would now boot, and get a new one.
	python3 -c 'import json; print(json.load(open("manifest"))["label"])' >label
	systemctl start nfcsec-provision
	mkdir -p /root/.ssh
	ssh-keygen -q -t ed25519 -N '' -f /root/.ssh/id_ed25519
}

make_air() {
	modprobe -a ccm cmac gcm ghash_generic
	modprobe mac80211_hwsim radios=2
	ip netns add air
	iw phy phy1 set netns name air
	{
		printf 'interface=wlan1\nhw_mode=g\nchannel=6\nbssid=02:00:00:00:01:00\nssid=Home\nwpa=2\nwpa_key_mgmt=WPA-PSK\nrsn_pairwise=CCMP\nwpa_passphrase=correct horse\n'
		printf 'bss=ap2\nssid=Cafe\n'
		printf 'bss=ap3\nssid=Modern\nwpa=2\nwpa_key_mgmt=SAE\nrsn_pairwise=CCMP\nieee80211w=2\nsae_password=%s\n' "$WPA3_PASSWORD"
		printf 'bss=ap4\nssid=Attic\nignore_broadcast_ssid=1\nwpa=2\nwpa_key_mgmt=WPA-PSK\nrsn_pairwise=CCMP\nwpa_psk=%s\n' "$HEX_KEY"
		printf 'bss=ap5\nssid2=%s\nwpa=2\nwpa_key_mgmt=WPA-PSK\nrsn_pairwise=CCMP\nwpa_passphrase=%s\n' "$(hex "$ODD_NAME")" "$ODD_PASSWORD"
		printf 'bss=ap6\nssid=Mute\n' # It has no DHCP server.
	} >hostapd.conf
	eventually sh -c 'nmcli -t device | grep wlan0'
	start_air
}

# start_air unblocks the access points' radio, which NetworkManager blocks with every other.
start_air() {
	in_air rfkill unblock "$(in_air rfkill -n -o ID,DEVICE | awk '$2 == "phy1" {print $1}')"
	systemctl stop hostapd-air dnsmasq-air 2>/dev/null || true
	systemd-run -q -u hostapd-air --collect ip netns exec air hostapd "$PWD/hostapd.conf"
	eventually in_air sh -c 'iw dev ap6 info | grep ssid'
	local n=1 ranges=
	for name in wlan1 ap2 ap3 ap4 ap5; do
		in_air ip address replace 10.0.$n.1/24 dev $name
		ranges+=" --dhcp-range=10.0.$n.50,10.0.$n.99"
		n=$((n + 1))
	done
	systemd-run -q -u dnsmasq-air --collect ip netns exec air dnsmasq -k --port=0 --no-ping --dhcp-authoritative --leasefile-ro $ranges
}

# hold starts the daemon of a laptop, which then touches the board in place of any other.
hold() {
	lift
	systemd-run -q -u laptop --collect -p Type=notify nfcsecd --config /dev/null --bus none --adapter nfc1 --name "$1" --socket /run/laptop.sock --state-dir "/run/laptop-$1" "${@:2}"
}
lift() { systemctl stop laptop 2>/dev/null || true; }
on_laptop() { NFCSEC_SOCKET=/run/laptop.sock HOME=/root "$@"; }
set_up() { on_laptop nfcsec-provision set-up "$@" </dev/null; }

with_password() { printf '%s\n' "$1" >password; "${@:2}" --password-file password; }
fails_as() { { set_up --json "${@:2}" || true; } | grep "\"ok\":false,\"code\":\"$1\""; }

# logs_in runs the ssh command in set-up's output, and requires the host key that it names.
logs_in() {
	local said
	said=$(in_air $(sed -n 's/^log in *//p' "$1" | tr -d '\r') -v -o BatchMode=yes -o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null 'echo "$USER on $(uname -n)"' 2>&1)
	grep -qF "Server host key: ssh-ed25519 $(sed -n 's/^host key *//p' "$1" | tr -d '\r' | grep .)" <<<"$said"
	grep '^[a-z]* on ' <<<"$said"
}

# typing runs a command on a terminal. Each pair of its first arguments is a question and its answer.
typing() { on_laptop python3 /srv/files/system/typist.py "$@"; }
