# nfcsec-provision, from a stock image to an ssh login over Wi-Fi, and on to a resale.
. system/wifi.sh

is_on() { [ "$(iw dev wlan0 link | awk '/Connected to/ {print substr($3, 17)}')" = $(($1 - 1)) ] && ip -4 address show wlan0 | grep -q "inet 10.0.$1."; }

# rejoins requires that the board comes back to a network from what is on its disk alone.
rejoins() {
	systemctl stop NetworkManager wpa_supplicant
	rm -rf /run/NetworkManager /var/lib/NetworkManager/seen-bssids
	ip address flush wlan0
	ip link set wlan0 down # The kernel then forgets what it has seen.
	systemctl start NetworkManager
	eventually is_on "$1"
	logs_in said
	[ "$(ls /etc/NetworkManager/system-connections | wc -l)" = 1 ]
}

step_prepare() {
	make_board
	nfcsec id | grep -f - manifest
	[ "$(nfcsec id)" != "$(cat id)" ]
	fails 'No such file' ls /etc/ssh/ssh_host_ed25519_key
	systemd-analyze security --threshold=30 nfcsec-provision.service | tail -n 1
	[ "${PIPESTATUS[0]}" = 0 ]
}

# The courier pairs by the label, and its set-up fails.
step_courier_and_no_device() {
	hold courier
	ssh-keygen -q -t ed25519 -N '' -f courier
	fails_as no-wifi-device --label-file label --network Home --country DE --ssh-key courier.pub
	nfcsec peers | grep '"courier"  may open provision'
}

step_radio() {
	make_air
	hold owner
	[ "$(nmcli radio wifi)" = disabled ]
	rfkill -n -o DEVICE,SOFT | grep 'phy0 *blocked'
	fails_as no-country --label-file label --network Home
	insmod /lib/modules/*/hardblock.ko
	eventually sh -c 'nmcli -t radio | grep ^disabled'
	fails_as radio-blocked --label-file label --network Home --country DE
	rmmod hardblock
	eventually sh -c 'nmcli -t radio | grep ^enabled'
	nmcli radio wifi off
	iw reg set 00
	start_air
}

step_one_command() {
	iw reg get | grep -m1 country | grep 00
	rfkill -n -o DEVICE,SOFT | grep 'phy0 *blocked'
	fails inactive systemctl is-active ssh
	rm -r /run/laptop-owner/peers.json
	nfcsec unpair owner
	typing label "$(tr A-Z- 'a-z ' <label)" country de number '#Home' 'The password' 'correct hose' 'The password' 'correct horse' -- nfcsec-provision set-up --host-name sensor >said
	cat said
	grep 'WPA3 *"Modern"' said
	grep 'did not take the password' said
	grep 'will not outlast a restart' said # The guest's root is an overlay in memory.
	if grep -e 'correct ho' -e Attic said; then return 1; fi
	[ "$(logs_in said)" = 'admin on sensor' ]
	iw reg get | grep 'country DE'
	grep -P '^127.0.1.1\tsensor$' /etc/hosts
	on_laptop nfcsec peers | grep '"sensor"  may open none'
	rejoins 1
}

step_one_owner() {
	grep 'other devices had paired.*: 1' said
	[ "$(nfcsec peers | cut -d'"' -f2)" = owner ]
	cmp /root/.ssh/id_ed25519.pub /home/admin/.ssh/authorized_keys
	hold courier
	fails_as has-owner --label-file label --network Cafe --ssh-key courier.pub
	fails_as has-owner --ssh-key courier.pub
	echo y | fails 'already has an owner' on_laptop nfcsec-provision reset --peer "$(nfcsec id)"
	hold owner
}

step_failures_keep_the_network() {
	fails_as network-not-seen --network Nowhere
	fails_as no-password --network Modern
	with_password 'not needed' fails_as bad-request --network Cafe
	with_password 'wrong horse' fails_as wrong-password --network Modern
	eventually is_on 1
	fails_as no-address --network Mute --country FR
	eventually is_on 1
	iw reg get | grep 'country DE'
	logs_in said
}

# The laptop shares the board's clock, so its request is written by hand.
step_clock() {
	later=$(($(date +%s) + 3600))
	echo "{\"ticket\":\"clock\",\"action\":\"apply\",\"time\":$later}" | on_laptop nfcsec -q connect provision | grep '"result"'
	[ "$(date +%s)" -ge $later ]
}

step_open() { set_up --peer sensor --network Cafe >said; rejoins 2; }
step_wpa3() { with_password "$WPA3_PASSWORD" set_up --network Modern >said; rejoins 3; }
step_hidden() { with_password "$HEX_KEY" set_up --network Attic >said; rejoins 4; }

step_odd_characters() {
	python3 -c 'import json, sys; open("settings", "w", encoding="utf-16", newline="\r\n").write("network = %s\npassword = %s\n" % tuple(json.dumps(s, ensure_ascii=False) for s in sys.argv[1:]))' "$ODD_NAME" "$ODD_PASSWORD"
	set_up --settings settings >said
	rejoins 5
}

# The laptop's channels do not wait for it, so the verdict must be fetched anew.
step_lifted_while_it_joins() {
	hold owner --resume 0
	coproc with_password 'correct horse' set_up --network Home 2>&1 >said
	exec 4<&"${COPROC[0]}"
	grep -m1 joining <&4
	adapter="org.nfcsec.Daemon1 /org/nfcsec/nfc0 org.nfcsec.Adapter1"
	since=$(date '+%F %T')
	busctl set-property $adapter Powered b false
	eventually sh -c "journalctl -u nfcsec-provision --since '$since' | grep 'request done'"
	busctl set-property $adapter Powered b true
	grep 'touch it again for the verdict' <&4
	logs_in said
	[ "$(journalctl -u nfcsec-provision --since "$since" | grep -c 'request done')" = 1 ]
}

# A kill stands for a power cut, since /run is emptied too.
step_cut_in_a_trial() {
	coproc set_up --network Mute 2>&1
	grep -m1 'waiting for an address' <&"${COPROC[0]}"
	pkill -f 'nfcsec-provision set-up'
	systemctl kill -s KILL nfcsec-provision
	iw reg set 00
	rejoins 1
	eventually sh -c "iw reg get | grep 'country DE'"
}

step_resale() {
	echo y | on_laptop nfcsec-provision reset --peer sensor
	[ -z "$(nfcsec -q peers; ls /etc/NetworkManager/system-connections; ls -A /home/admin/.ssh)" ]
	fails inactive systemctl is-active ssh
	hold buyer
	cp said before
	set_up --label-file label --network Cafe --country FR --ssh-key courier.pub --ssh-key /root/.ssh/id_ed25519.pub >said
	logs_in said
	[ "$(grep 'host key' said)" != "$(grep 'host key' before)" ]
	echo y | nfcsec-provision reset
	[ -z "$(nfcsec -q peers; ls /etc/NetworkManager/system-connections)" ]
}

step_nothing_secret_is_logged() {
	journalctl --sync
	journalctl -u nfcsecd -u nfcsec-provision -u laptop -u NetworkManager >journal
	grep -q 'request done' journal
	if grep -iF -e "$(head -c 14 label)" -e horse -e "$HEX_KEY" journal; then return 1; fi
}

step_upgrade_and_removal() {
	serving() { systemctl show --property MainPID --value nfcsec-provision.service; }
	old=$(serving)
	[ "$old" != 0 ]
	dpkg -i nfcsec-provision_*_amd64.deb
	[ "$(serving)" != 0 ]
	[ "$(serving)" != "$old" ]
	dpkg -r nfcsec-provision
	[ "$(serving)" = 0 ]
}
