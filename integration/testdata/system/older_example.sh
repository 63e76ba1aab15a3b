# A board that runs the provisioning example of an earlier release still works. The service is that
# board, on nfc0, and a second daemon on nfc1 is the laptop. A script stands in for nmcli.
step_older_example() {
	echo 'adapter = "nfc0"' >/etc/nfcsec/nfcsecd.toml
	useradd -m -p '*' admin
	cat >/usr/local/bin/nmcli <<-'END'
		#!/bin/sh
		[ "$2" = reload ] || [ "$(grep -cxF -e 'ssid=72;111;109;101;' -e 'psk=correct\shorse' /etc/NetworkManager/system-connections/nfcsec-trial.nmconnection)" = 2 ]
	END
	chmod +x /usr/local/bin/nmcli
	label=$(example/install /)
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
	journalctl >journal
	grep -q 'peer linked' journal
	if grep -iE "$label|correct.ho|channel broke:" journal; then return 1; fi
}
