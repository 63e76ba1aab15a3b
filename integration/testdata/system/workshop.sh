# Makes the place in which a board's image is prepared, booted and touched. The image is /dev/vda, at
# /mnt. The workshop's programs are the image's too, through a second, read-only view of it.
root=/run/workshop
busybox modprobe -a ext4 loop virtio_net ccm cmac gcm ghash_generic
mkdir -p /run/card $root /lib/firmware /sys/fs/cgroup/command/workshop
busybox mount -t ext4 /dev/vda /run/card
for file in regulatory.db regulatory.db.p7s; do cp /run/card/usr/lib/firmware/$file-debian /lib/firmware/$file; done
busybox modprobe mac80211_hwsim radios=2
mount --bind -o ro /run/card $root
mount --bind /run/card $root/mnt
for folder in run tmp root srv; do mount -t tmpfs tmpfs $root/$folder; done
cp -r "$NFCSEC_FILES" $root/srv/files
cp -r "$ROOT/integration/testdata/system" $root/srv/files
echo 0 >/sys/fs/cgroup/command/workshop/cgroup.procs
exec unshare --mount --pid --cgroup --fork --kill-child sh -ec "
	cd $root
	mount -t devtmpfs devtmpfs dev; mount -t proc proc proc; mount -t sysfs sysfs sys
	mount -t cgroup2 cgroup2 sys/fs/cgroup
	mkdir run/old; pivot_root . run/old; umount -l /run/old
	echo booting
	exec bash -c 'while :; do sleep 1000 & wait; done'"
