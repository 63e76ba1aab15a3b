# What the tests of images share. The steps run in the workshop, which has the laptop and the network's
# side. The board is the image at /mnt, booted in namespaces of its own on the same kernel.
. system/wifi.sh

background() { setsid "${@:2}" </dev/null >"$1.log" 2>&1 & echo $! >"$1.pid"; }
await_end() { eventually sh -c "! kill -0 $(cat "$1.pid")"; }
in_image() { chroot /mnt "$@"; }
on_board() { nsenter --target "$(pgrep -P "$(cat board.pid)")" --mount --pid --uts "$@"; }
show_state() { tail -n 20 ./*.log; on_board journalctl -n 120; }

install_packages() {
	cp ./*.deb /mnt/tmp
	mount --bind /dev /mnt/dev
	mount -t proc proc /mnt/proc
	in_image sh -c 'dpkg -i /tmp/*.deb && rm /tmp/*.deb'
	echo 'adapter = "nfc0"' >/mnt/etc/nfcsec/nfcsecd.toml
	printf '127.0.0.1\tlocalhost\n127.0.1.1\tstock\n' >/mnt/etc/hosts
	echo stock >/mnt/etc/hostname
	# These only save time under emulation.
	for unit in getty.target ldconfig.service hostapd.service NetworkManager-wait-online.service systemd-remount-fs.service; do
		ln -sf /dev/null /mnt/etc/systemd/system/$unit
	done
	printf '[Service]\nExecStart=\nExecStart=udevadm trigger --action=add --subsystem-match=net --subsystem-match=rfkill\n' |
		install -Dm644 /dev/fd/0 /mnt/etc/systemd/system/systemd-udev-trigger.service.d/few.conf

	ip netns add air
	iw phy phy1 set netns name air
	ip link set eth1 netns air
	mkdir /root/.ssh
	ssh-keygen -q -t ed25519 -N '' -f /root/.ssh/id_ed25519
	background laptop nfcsecd --config /dev/null --bus none --adapter nfc1 --name laptop --socket /run/laptop.sock --state-dir /run/laptop
}

without_cloud_init() { touch /mnt/etc/cloud/cloud-init.disabled; }

prepare_image() {
	umount /mnt/dev /mnt/proc
	nfcsec-provision prepare /mnt "$@" | sed -n 's/^label *//p' | grep . >label
}

# boot starts the image's first program, and waits until all of its services have started.
boot() {
	local group
	group=$(mktemp -d /sys/fs/cgroup/board-XXXX)
	background board sh -ec "echo 0 >$group/cgroup.procs; exec unshare --mount --pid --cgroup --uts --ipc --fork --kill-child sh -ec '
		cd /mnt
		mount -t devtmpfs devtmpfs dev; mount -t proc proc proc; mount -t sysfs sysfs sys
		mount -t cgroup2 cgroup2 sys/fs/cgroup
		pivot_root . srv; umount -l /srv
		exec env -i container=test PATH=/usr/sbin:/usr/bin ${1:-/sbin/init} --log-target=journal --show-status=no'"
	until on_board test -S /run/systemd/private; do
		kill -0 "$(cat board.pid)"
		sleep 2
	done 2>/dev/null
	on_board systemctl is-system-running --wait || on_board systemctl --failed
	on_board systemctl is-active nfcsecd
	on_board systemctl is-active nfcsec-provision
}

# restart shuts the board down, makes the kernel forget what the board had set, and boots the board again.
restart() {
	on_board systemctl poweroff || true # The command may end with the board.
	await_end board
	for port in $(ls /sys/class/net | grep -e ^e -e ^w); do
		ip link set "$port" down
		ip address flush "$port"
	done
	# The kernel keeps an announced country for as long as any radio is in use, and the access point's is one.
	if [ -e hostapd.pid ]; then
		kill "$(cat hostapd.pid)"
		await_end hostapd
		eventually sh -c "iw reg set 00; iw reg get | grep -m1 country | grep 00"
		start_hostapd
	fi
	boot "$@"
}

# logs_in_again requires that the printed command gives a user and a name, once the board has its network.
logs_in_again() {
	eventually logs_in said
	[ "$(logs_in said)" = "$1" ]
	on_board getent hosts "${1##* }"
}

# says_nothing_is_amiss requires a set-up's JSON to have no warning.
says_nothing_is_amiss() { set_up --json "$@" | tee /dev/fd/2 | grep '"ok":true' | grep -v '"warnings"'; }

# start_access_point takes more lines for hostapd from standard input.
start_access_point() {
	{ printf 'interface=wlan1\nhw_mode=g\nchannel=6\nwpa=2\nrsn_pairwise=CCMP\n'; cat; } >hostapd.conf
	start_hostapd
	background dnsmasq ip netns exec air dnsmasq -d --port=0 --no-ping --dhcp-authoritative --leasefile-ro --dhcp-range=10.0.1.50,10.0.1.99 --dhcp-range=10.0.2.50,10.0.2.99
}

start_hostapd() {
	rm -f hostapd.log
	background hostapd ip netns exec air hostapd hostapd.conf
	eventually grep AP-ENABLED hostapd.log
	in_air ip address replace 10.0.1.1/24 dev wlan1
	if grep bss=ap2 hostapd.conf; then in_air ip address replace 10.0.2.1/24 dev ap2; fi
}
