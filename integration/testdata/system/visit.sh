# A visit to a board whose network is broken. Each recipe of docs/visit.md is run twice, as the package has it.
. system/wifi.sh

# recipe runs the page's block that holds a text.
recipe() {
	awk -v RS='```' -v text="$1" 'NR % 2 == 0 && index($0, text) { sub(/^sh/, ""); print; found = 1; exit } END { exit !found }' /usr/share/doc/nfcsecd/docs/visit.md >recipe.sh
	bash -e recipe.sh </dev/null
}
call() { on_laptop nfcsec -q run --peer sensor "$@"; }
offers() { await "\"services\":\[[^]]*\"$1\""; }
has_address() { ip -4 -brief address | grep -q '10\.0\.'; }

# make_package writes app.deb, with a version and a script that runs when it is installed.
make_package() {
	mkdir -p app/DEBIAN
	printf 'Package: app\nVersion: %s\nArchitecture: all\nMaintainer: none\nDescription: none\n' "$1" >app/DEBIAN/control
	printf '#!/bin/sh\n%s\n' "$2" | install /dev/stdin app/DEBIAN/postinst
	dpkg-deb -Znone --build app app.deb
}

step_set_up() {
	ssh-keygen -q -t ed25519 -N '' -f fleet-key
	echo 'Port 2222' >/etc/ssh/sshd_config.d/port.conf
	make_board --key fleet-key --name sensor
	echo 'admin ALL=NOPASSWD: ALL' >/etc/sudoers.d/admin
	systemctl daemon-reload
	systemctl start multi-user.target # As a boot would, this starts what prepare has enabled.
	make_air
	hold owner
	offers ssh
	echo 'correct horse' >password
	set_up --label-file label --network Home --password-file password --country DE --host-name sensor >said
	cat said
	printf 'StrictHostKeyChecking accept-new\nBatchMode yes\n' >/root/.ssh/config
	[ "$(on_laptop sh -c "$(sed -n 's/^by touch *//p' said) whoami")" = admin ]
	ssh-keygen -l -f /root/.ssh/known_hosts | grep -F "$(sed -n 's/^host key *//p' said)"
}

step_contractor() {
	nmcli networking off
	systemctl stop ssh
	systemd-run -q -u doomed false
	hold contractor
	for _ in 1 2; do
		id=$(on_laptop nfcsec id) on_laptop recipe contractor.cert
		on_laptop recipe 'what is wrong' >seen
	done
	cat seen
	grep '^wlan0 .*unmanaged' seen
	grep '^doomed.service .*failed' seen
	grep -x 'logs provision provision.network ssh status' seen
	grep 'NetworkManager\[' seen
	if grep 'ended with status' seen; then return 1; fi
	fails 'not-paired' on_laptop recipe 'mend it'
	fails 'a word is not known' call logs -- --vacuum-size=1 </dev/null
	fails 'takes no words' call status -- more </dev/null
	if has_address; then return 1; fi
}

step_owner_mends_it() {
	hold owner
	for _ in 1 2; do
		nmcli networking off
		on_laptop recipe 'mend it'
		eventually has_address
	done
	call status </dev/null | grep '^wlan0 .* 10\.0\.1\.'
}

step_who_ran_what() {
	journalctl --sync
	for _ in 1 2; do on_laptop recipe 'who has called' >seen; done
	grep '(paired as "contractor") to "status" has ended with exit status 0' seen
	grep '(paired as "contractor") to "logs" has ended with exit status 2' seen
	grep 'channel refused.*label="contractor" service="ssh"' seen
	grep 'channel opened.*label="owner.paired" service="ssh"' seen
	grep 'Accepted publickey for admin' seen
	if grep vacuum seen; then return 1; fi
}

step_logs_are_small_and_hold_no_secret() {
	{ call status && call logs -- --since 2000-01-01; } </dev/null >seen
	if grep -iF -e "$(head -c 14 label)" -e horse -e 'PRIVATE KEY' seen; then return 1; fi
	call logs -- --lines 1000 </dev/null >journal
	crossed=$(on_laptop nfcsec status --json | python3 -c 'import json, sys; print(json.load(sys.stdin)["ended"][-1]["received"])')
	printf '\n| %s lines of the journal have %s bytes, and took %s\n' "$(wc -l <journal)" "$(wc -c <journal)" "$crossed"
	[ $((crossed * 10)) -le $(($(wc -c <journal) * 3)) ]
}

step_token() {
	mount --make-shared /run # LoadCredential needs this. systemd does it at a boot, but not in a container.
	for token in first second; do
		recipe 'the service token'
		offers token
		echo $token >token.txt
		[ "$(on_laptop recipe token.txt)" = 'stored, from owner.paired' ]
		[ "$(systemd-run -q --pipe -p DynamicUser=yes -p LoadCredential=token:/var/lib/nfcsec-serve/token/token sh -c 'cat "$CREDENTIALS_DIRECTORY/token"')" = $token ]
	done
}

step_nobody_poses_as_a_service() {
	systemctl stop nfcsec-serve@status nfcsec-serve@logs nfcsec-serve@ssh
	install /dev/stdin /etc/nfcsec/services/token <<-'END'
		#!/bin/sh
		for name in status logs ssh; do nfcsec -q listen $name --timeout 1s; done 2>&1
		[ "$(id -u)" = 0 ] || echo unprivileged
		touch /etc/new /var/lib/new 2>&1
		python3 -S -c 'import socket; socket.socket()' 2>&1
	END
	call token </dev/null >seen || true
	cat seen
	[ "$(grep -c 'is reserved' seen) $(grep -c 'Read-only' seen)" = '3 2' ]
	grep unprivileged seen
	grep 'Address family not supported' seen
	fails 'is reserved' as member nfcsec expose ssh 2222
	for _ in 1 2; do recipe 'the three services'; done
	offers status
	fails 'Permission denied' as member python3 -S -c 'import socket; socket.socket(socket.AF_UNIX).connect("/run/nfcsec-sshd.sock")'
	fails 'Assertion failed' systemctl start nfcsec-serve@missing
}

step_update() {
	for version in 1 2; do
		recipe 'the service update'
		offers update
		make_package $version true
		on_laptop recipe 'for each release' | grep "Setting up app ($version)"
	done
	echo 'no package' >app.deb
	fails 'not a Debian format archive' on_laptop recipe 'for each release'
	[ "$(dpkg-query -W -f '${Version}' app)" = 2 ]
}

step_an_update_that_restarts_everything() {
	make_package 3 'systemctl restart nfcsecd; systemctl --no-block restart nfcsec-serve@update; sleep 5; touch /etc/app-is-ready'
	fails 'had started, and is left to finish' on_laptop recipe 'for each release'
	eventually sh -c "journalctl -u nfcsec-serve@update | grep 'Started' | sed -n 2p | grep ."
	[ -e /etc/app-is-ready ]
	[ "$(dpkg-query -W -f '${Version} ${Status}' app)" = '3 install ok installed' ]
}
