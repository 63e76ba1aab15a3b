# Boots the Debian root on /dev/vda with systemd as process 1 of new namespaces.
# The network namespace stays, since AF_NFC works only in the first.
root=/run/debian
release=$(uname -r)
busybox modprobe ext4
mkdir -p /run/disk /run/changes/upper /run/changes/work $root /sys/fs/cgroup/command/debian
busybox mount -t ext4 -o ro /dev/vda /run/disk
busybox mount -t overlay -o lowerdir=/run/disk,upperdir=/run/changes/upper,workdir=/run/changes/work overlay $root
mkdir -p "$root/lib/modules/$release" $root/old
cp /run/nfcvm/modules/{nfc*,rfkill,crc*}.ko "$root/lib/modules/$release"
if [ -e $root/usr/sbin/hostapd ]; then
	cp /run/nfcvm/modules/{*80211*,libarc4,ccm,cmac,gcm,ghash*,gf128mul,crypto_null,hardblock}.ko "$root/lib/modules/$release"
	# The kernel looks for firmware in the guest's own root.
	mkdir -p /lib/firmware
	for file in regulatory.db regulatory.db.p7s; do cp $root/lib/firmware/$file-debian /lib/firmware/$file; done
fi
cp -r "$NFCSEC_FILES" $root/srv/files
cp -r "$ROOT/examples" "$ROOT/integration/testdata/system" $root/srv/files
chmod -R a+rX $root/srv/files
for unit in getty.target systemd-firstboot.service systemd-remount-fs.service ldconfig.service systemd-udev-trigger.service hostapd.service NetworkManager-wait-online.service; do
	ln -sf /dev/null $root/etc/systemd/system/$unit
done
echo 0 >/sys/fs/cgroup/command/debian/cgroup.procs
exec unshare --mount --pid --cgroup --fork --kill-child sh -ec "
	cd $root
	mount -t devtmpfs devtmpfs dev; mount -t proc proc proc; mount -t sysfs sysfs sys
	mount -t cgroup2 cgroup2 sys/fs/cgroup
	pivot_root . old; umount -l /old
	echo booting
	exec env -i container=test /lib/systemd/systemd --log-target=journal --show-status=no >/dev/null 2>&1"
