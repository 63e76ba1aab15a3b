# A read-only root with a data partition, by the recipe of docs/images.md, on a network with a login for each user.
. system/images.sh

make_ca() { openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj "/CN=$1" -keyout "$1.key" -out "$1.pem" "${@:2}"; }
in_office() { "${@:3}" --network Office --identity "$1" --ca-file "$2" --address 10.0.1.20/24 --gateway 10.0.1.1 --dns 10.0.1.1; }

step_prepare() {
	without_cloud_init
	in_image useradd -m -p '*' -s /bin/bash admin
	echo '/dev/vda / ext4 ro' >/mnt/etc/fstab
	fails 'is read-only' nfcsec-provision prepare /mnt

	truncate -s 200M data.img
	mkfs.ext4 -q data.img
	data=$(losetup --find --show data.img)
	mkdir /mnt/data
	mount "$data" /mnt/data
	sed "s|/dev/mmcblk0p2|/dev/vda|; s|/dev/mmcblk0p3|$data|" read-only-recipe | in_image sh -e
	umount /mnt/data
	fails 'is not mounted' nfcsec-provision prepare /mnt
	mount "$data" /mnt/data
	prepare_image
	umount /mnt/data
	mount -o remount,ro /mnt
}

step_first_boot() {
	make_ca office
	make_ca other
	make_ca server -CA office.pem -CAkey office.key -addext subjectAltName=DNS:radius.example.com -addext basicConstraints=CA:FALSE
	openssl x509 -in office.pem -outform DER -out office.cer
	cat other.pem office.pem >both.pem
	cat >users <<-'END'
		"peap" PEAP
		"ttls" TTLS
		"pap" TTLS
		"peap" MSCHAPV2 "horse" [2]
		"ttls" TTLS-MSCHAPV2 "horse" [2]
		"pap" TTLS-PAP "horse" [2]
	END
	printf 'ssid=Office\nwpa_key_mgmt=WPA-EAP\nieee8021x=1\neap_server=1\neap_user_file=users\nserver_cert=server.pem\nprivate_key=server.key\n' | start_access_point
	boot /usr/sbin/preinit
	fails 'Read-only' on_board touch /new
}

step_peap() {
	with_password horse in_office peap office.cer set_up --server-name radius.example.com --label-file label --country DE --host-name sensor >said 2>told || { cat told; return 1; }
	[ "$(logs_in said)" = 'admin on sensor' ]
	grep 'admin@10.0.1.20' said
	grep 'EAP-PROPOSED-METHOD.*method=25' hostapd.log
	if grep 'outlast' told; then return 1; fi
}

step_failures_name_their_cause_and_keep_the_network() {
	fails_as no-identity --network Office
	with_password wrong in_office peap office.pem fails_as wrong-password --server-name example.com
	with_password wrong in_office ttls office.pem fails_as wrong-password --server-name example.com
	with_password horse in_office peap other.pem fails_as wrong-certificate --server-name example.com
	with_password horse in_office peap office.pem fails_as wrong-certificate --server-name other.example.com
	eventually logs_in said
}

step_ttls() {
	with_password horse in_office pap office.pem says_nothing_is_amiss --server-name example.com --pap
	with_password horse in_office ttls both.pem says_nothing_is_amiss --server-name example.com
	grep 'EAP-PROPOSED-METHOD.*method=21' hostapd.log
}

step_restart() {
	restart /usr/sbin/preinit
	logs_in_again 'admin on sensor'
	on_board journalctl >journal
	if grep horse journal; then return 1; fi
	on_laptop nfcsec -q run status </dev/null | grep 10.0.1.20
}
