# Debian 13 whose user and host name come from cloud-init, and an access point that announces another country.
. system/images.sh

# The kernel calls the rules that two countries share 98.
follows_the_access_point() { iw reg get | grep -m1 country | grep -e US -e 98; }

step_prepare() {
	printf 'datasource_list: [NoCloud]\nnetwork: {config: disabled}\n' >/mnt/etc/cloud/cloud.cfg.d/90-local-seed.cfg
	mkdir -p /mnt/var/lib/cloud/seed/nocloud
	echo 'instance-id: one' >/mnt/var/lib/cloud/seed/nocloud/meta-data
	cat >/mnt/var/lib/cloud/seed/nocloud/user-data <<-'END'
		#cloud-config
		hostname: from-imager
		manage_etc_hosts: true
		ssh_pwauth: true
		users: [{name: maker, shell: /bin/bash, lock_passwd: false, plain_text_passwd: raspberry}]
	END
	prepare_image 2>notes
	grep 'not in the image yet' notes
}

step_first_boot() {
	# Both radios share one kernel, so hostapd gets the element that announces the US, and not the country itself.
	printf 'ssid=Home\nwpa_key_mgmt=WPA-PSK\nwpa_passphrase=correct horse\nvendor_elements=0706555320010b1e\nbss=ap2\nssid=Cafe\n' | start_access_point
	boot
	[ "$(on_board uname -n)" = from-imager ]
}

step_set_up() {
	with_password 'correct horse' set_up --label-file label --country DE --network Home --host-name sensor >said
	[ "$(logs_in said)" = 'maker on sensor' ]
	fails 'Permission denied (publickey)' in_air $(sed -n 's/^log in *//p' said) -o PubkeyAuthentication=no -o BatchMode=yes -o StrictHostKeyChecking=no true
	follows_the_access_point
}

step_the_announced_country_blocks_no_change() {
	says_nothing_is_amiss --country FR
	fails 'the nearest name that it sees is "Cafe"' set_up --network Cafe2
	eventually logs_in said
	set_up --network Cafe >said
	grep 'maker@10.0.2' said
	logs_in said
}

step_restart() {
	restart
	logs_in_again 'maker on sensor'
	iw reg get | grep -m1 country | grep FR
}
