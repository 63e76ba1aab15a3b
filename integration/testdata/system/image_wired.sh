# An image with no Wi-Fi software, whose sshd is started by a socket on another port, and whose state is behind links.
. system/images.sh

fixed() { "$@" --wired --address 10.0.9.20/24 --address 2001:db8::20/64 --gateway 10.0.9.1 --gateway 2001:db8::1 --dns 10.0.9.53 --dns 2001:db8::53; }

step_prepare() {
	without_cloud_init
	in_image dpkg --purge wpasupplicant wireless-regdb
	in_image useradd -p '*' -s /bin/bash admin # It has no home folder.
	in_image systemctl disable ssh.service
	in_image systemctl enable ssh.socket
	printf '[Socket]\nListenStream=\nListenStream=2222\n' | install -Dm644 /dev/fd/0 /mnt/etc/systemd/system/ssh.socket.d/port.conf
	for name in nfcsec nfcsec-provision; do
		mkdir -p /mnt/data/$name
		ln -s /data/$name /mnt/var/lib/$name
	done
	prepare_image 2>notes
	grep 'only with --wired' notes
	[ -s /mnt/data/nfcsec/identity.json ]
}

step_first_boot() {
	in_air ip link set eth1 up
	in_air ip address add 10.0.9.1/24 dev eth1
	in_air ip address add 10.0.9.7/24 dev eth1
	in_air ip address add 2001:db8::1/64 dev eth1
	boot
}

step_no_dhcp_server() { fails_as no-address --label-file label --wired; }

step_dhcp() {
	background dnsmasq ip netns exec air dnsmasq -d --port=0 --no-ping --dhcp-authoritative --leasefile-ro --dhcp-range=10.0.9.50,10.0.9.99
	set_up --label-file label --wired --host-name sensor >said
	grep 'ssh -p 2222 admin@10.0.9' said
	[ "$(logs_in said)" = 'admin on sensor' ]
}

step_failures_keep_the_network() {
	fails 'another device has it' set_up --wired --address 10.0.9.7/24 --gateway 10.0.9.1
	fails 'does not answer' set_up --wired --address 10.0.8.20/24 --gateway 10.0.8.1
	eventually logs_in said
}

step_fixed_address() {
	fixed says_nothing_is_amiss
	fixed set_up >said
	grep 'admin@10.0.9.20' said
	logs_in said
}

step_restart() {
	restart
	logs_in_again 'admin on sensor'
	sed 's/@10.0.9.20/@2001:db8::20/' said >said6
	eventually logs_in said6
	[ "$(on_board grep -c -e 10.0.9.53 -e 2001:db8::53 /run/NetworkManager/resolv.conf)" = 2 ]
	ip -6 route | grep 'default via 2001:db8::1'
}
