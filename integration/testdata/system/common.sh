# The first step, and the helpers, of the scripts beside this one. Each step of a script runs
# as root in the booted Debian, in the order written, and must exit 0.

as() { setpriv --reuid "$1" --regid "$1" --init-groups "${@:2}"; }
show_state() { journalctl -n 60; nfcsec status; }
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

step_install() {
	until [ -S /run/systemd/private ]; do sleep 0.2; done
	systemctl is-system-running --wait || systemctl --failed
	depmod 2>/dev/null
	# The virtual card reader would count as an adapter, so only its own step runs pcscd.
	[ ! -e /usr/sbin/pcscd ] || systemctl disable --now pcscd.socket pcscd.service
	dpkg -i nfcsecd_*_amd64.deb
	systemctl is-active nfcsecd.service
	nfcsec id >id
	for user in member other stranger desk; do useradd $user; done
	usermod -aG nfcsec member
	usermod -aG nfcsec other
	await '"peers":\[{.*},{'
	nfcsec doctor
	[ "$(ps_field Uid) $(ps_field CapEff)" = "$(id -u nfcsec) 0000000000001000" ]
	journalctl --sync
	journalctl -u nfcsecd NFCSEC_ADAPTER=nfc1 | grep 'peer linked'
	[ "$(systemctl show -P WatchdogUSec nfcsecd)" = 1min ]
}
ps_field() { awk "/^$1:/ {print \$2}" "/proc/$(main_pid)/status"; }
